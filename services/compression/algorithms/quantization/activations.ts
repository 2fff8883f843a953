/** Gives a model the activation quantizers that vLLM can run, and calibrates the static ones. */
import { Type } from "@sinclair/typebox";
import type { Content } from "../../checkpoint/storage";
import {
  ACTIVATION_FORMATS,
  type ActivationFormat,
  type ActivationFormatName,
  KV_CACHE_FORMAT,
  kvCacheSites,
  SCALE_PART,
  SCALE_TYPE,
} from "../../encodings/activations";
import { partName } from "../../encodings/encoding";
import type { GridOptions } from "../../encodings/grid";
import { InputError } from "../../errors";
import { layerName } from "../../families/architecture";
import type { Layout, StoredActivationHook } from "../../model/layout";
import type { Progress } from "../../progress";
import type { Stage } from "../../stage/method";
import { choice } from "../../stage/options";
import { inputObserver, pooled } from "../../tensor/overlay";
import { trace } from "../../tensor/program";
import { Tensor } from "../../tensor/tensor";
import { contradicted, DEFAULT_GRID, type QuantizedLinear } from "./quantized-model";

/** The weights that vLLM's kernels multiply by each format of activations. */
const WEIGHTS_FOR = {
  int8: { format: "int", bits: 8, groupSize: 0, symmetric: true },
  fp8: { format: "fp8", bits: 8, groupSize: 0, symmetric: true },
  nvfp4: { format: "nvfp4", bits: 4, groupSize: 16, symmetric: true },
} as const;

export type Activations = keyof typeof WEIGHTS_FOR;
type Weights = GridOptions & { format: string };

export const activationOptions = {
  activations: Type.Optional(
    choice(["int8", "fp8", "nvfp4"], {
      description:
        "Quantizes the inputs of the quantized layers as vLLM does, and sets the weights' format " +
        "to match: W8A8 in `int8` or `fp8`, or W4A4 in `nvfp4`.",
    }),
  ),
  kvCache: Type.Optional(
    choice(["fp8"], {
      description:
        "Quantizes the KV cache, with one calibrated scale for each layer's keys and values.",
    }),
  ),
};

/** Returns the options that the activations fix. A conflicting value that is not the default is refused. */
export function fixedByActivations(
  given: Partial<Weights> & { activations?: Activations },
): Partial<Weights> {
  if (!given.activations) return {};
  const fixed = WEIGHTS_FOR[given.activations];
  const field = contradicted<Partial<Weights>>(given, fixed, { format: "int", ...DEFAULT_GRID });
  if (!field) return fixed;
  throw new InputError(
    `vLLM multiplies ${given.activations} activations by weights with ${field}: ${fixed[field]}. Leave this out.`,
    field,
  );
}

export function storedHook(name: ActivationFormatName): StoredActivationHook {
  const format: ActivationFormat = ACTIVATION_FORMATS[name];
  const [values, scale] = ["values", SCALE_PART].map((input) => Tensor.input(input).cast("F32"));
  return {
    format: name,
    parts: format.scaleFor ? { [SCALE_PART]: SCALE_TYPE } : {},
    program: trace([format.fakeQuantize(values, scale)]),
  };
}

function cacheSitesOf({ architecture }: Layout): string[] {
  const attentions = architecture.blocks.flatMap(({ attention, heads }) =>
    attention ? [{ attention, isLatent: heads && !("keyHeads" in heads.configured) }] : [],
  );
  if (attentions.length === 0)
    throw new InputError(
      "This model has no attention, and so no KV cache. Leave this out.",
      "kvCache",
    );
  if (attentions.some(({ isLatent }) => isLatent)) {
    throw new InputError(
      "vLLM caches this model's latents, and not its keys and values. Leave this out.",
      "kvCache",
    );
  }
  return attentions.flatMap(({ attention }) => kvCacheSites(attention));
}

/** Each site's format. Of the projections, only those whose weights suit the activations get one. */
export function activationSites(
  layout: Layout,
  linears: readonly QuantizedLinear[],
  { activations, kvCache }: { activations?: Activations; kvCache?: "fp8" },
): Map<string, ActivationFormatName> {
  const sites = new Map<string, ActivationFormatName>();
  for (const { linear, grid } of linears) {
    if (!activations || !layout.linearOf(linear.weight)) continue;
    const { format, bits, groupSize, symmetric } = WEIGHTS_FOR[activations];
    const { options } = grid;
    const isSuited =
      grid.kind === format &&
      options.bits === bits &&
      options.groupSize === groupSize &&
      options.symmetric === symmetric;
    const width = grid.shape[grid.shape.length - 1];
    if (isSuited && groupSize > 0 && width % groupSize !== 0) {
      throw new InputError(
        `Groups of ${groupSize} do not divide the ${width} inputs of ${layerName(linear)}. Skip it with an override.`,
        "activations",
      );
    }
    if (isSuited) sites.set(linear.weight, activations);
  }
  for (const site of kvCache ? cacheSitesOf(layout) : []) sites.set(site, KV_CACHE_FORMAT);
  return sites;
}

export function withActivationFormats(
  layout: Layout,
  sites: ReadonlyMap<string, ActivationFormatName>,
): Layout {
  if (sites.size === 0) return layout;
  return layout.withActivationHooks(
    new Map([...sites].map(([site, name]) => [site, storedHook(name)])),
  );
}

export function staticSites(
  sites: ReadonlyMap<string, ActivationFormatName>,
): { site: string; scaleFor: (peak: Tensor) => Tensor }[] {
  return [...sites].flatMap(([site, name]) => {
    const { scaleFor }: ActivationFormat = ACTIVATION_FORMATS[name];
    return scaleFor ? [{ site, scaleFor }] : [];
  });
}

/** Gives the static formats' scales, from the unquantized model. A layer's experts share one. */
export async function calibrateScales(
  stage: Stage,
  sites: ReadonlyMap<string, ActivationFormatName>,
  progress: Progress,
): Promise<[string, Content][]> {
  const measured = staticSites(sites);
  if (measured.length === 0) return [];
  const observers = measured.map(({ site }) =>
    pooled(inputObserver(site, "max", (rows) => [rows.abs().max()])),
  );
  const model = await stage.input.load(stage.session);
  const peaks = await model.observe(await stage.samples("calibration"), observers, { progress });
  return measured.map(({ site, scaleFor }, at) => [
    partName(site, SCALE_PART),
    scaleFor(peaks[at].reshape(SCALE_TYPE.shape)),
  ]);
}
