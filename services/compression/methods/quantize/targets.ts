/** Chooses which weights a stage quantizes, and the grid of each. */
import { halfTypeOf, type Peaks } from "../../algorithms/quantization/half-precision";
import {
  DEFAULT_GRID,
  fixedByFormat,
  onGrids,
  type Quantization,
} from "../../algorithms/quantization/quantized-model";
import {
  type QuantizedForm,
  quantizedForms,
} from "../../algorithms/quantization/structured-weights";
import { ANY_GGUF_TYPE, formatForRows, newGrid } from "../../encodings";
import type { Grid } from "../../encodings/grid";
import { InputError } from "../../errors";
import { embeddingsOf, type Linear } from "../../families/architecture";
import { matches, requireMatch } from "../../families/layer-patterns";
import type { Layout } from "../../model/layout";
import type { Override, Scheme, Settings } from "./options";

export interface Target {
  linear: Linear;
  scheme: Scheme;
  /** An override has set this layer's bit width, so the search leaves it alone. */
  isPinned: boolean;
}

function overridden(scheme: Scheme, override: Override, index: number): Scheme {
  // An override with `bits` and no format means integers, and inherits nothing from a float format.
  const format = override.format ?? (override.bits === undefined ? scheme.format : "int");
  const before = format === scheme.format || scheme.format === "int" ? scheme : DEFAULT_GRID;
  const {
    bits = before.bits,
    groupSize = before.groupSize,
    symmetric = before.symmetric,
  } = override;
  const fixed =
    format !== ANY_GGUF_TYPE && fixedByFormat({ ...override, format }, `overrides[${index}].`);
  return { format, bits, groupSize, symmetric, ...fixed };
}

function candidatesIn(layout: Layout, settings: Settings): Linear[] {
  const { embedding, head } = embeddingsOf(layout.architecture);
  if (layout.architecture.tied)
    return [...layout.linears(), ...(settings.embeddings || settings.head ? [embedding] : [])];
  return [
    ...layout.linears(),
    ...(settings.embeddings ? [embedding] : []),
    ...(settings.head ? [head] : []),
  ];
}

function targetsOf(layout: Layout, settings: Settings): Target[] {
  const candidates = candidatesIn(layout, settings);
  const { tied, embedding } = layout.architecture;
  const namesOf = (linear: Linear): Linear[] =>
    tied && linear.weight === embedding
      ? [linear, embeddingsOf(layout.architecture).head]
      : [linear];
  for (const [index, { pattern }] of settings.overrides.entries()) {
    const advice = "The embeddings and LM head count only with embeddings: true or head: true.";
    requireMatch(pattern, candidates.flatMap(namesOf), `overrides[${index}].pattern`, advice);
  }

  const targets = candidates.flatMap((linear) => {
    const { format, bits, groupSize, symmetric } = settings;
    let scheme: Scheme = { format, bits, groupSize, symmetric };
    let [isSkipped, isPinned] = [false, false];
    for (const [index, override] of settings.overrides.entries()) {
      if (!namesOf(linear).some((one) => matches(override.pattern, one))) continue;
      scheme = overridden(scheme, override, index);
      isSkipped = override.skip ?? isSkipped;
      isPinned ||= override.bits !== undefined || !["int", ANY_GGUF_TYPE].includes(scheme.format);
    }
    return isSkipped ? [] : [{ linear, scheme, isPinned }];
  });
  if (targets.length === 0)
    throw new InputError("Every layer is skipped. Skip fewer.", "overrides");
  return targets;
}

export interface Targets {
  /** This is the input layout, with its merged and factored weights already quantized. */
  layout: Layout;
  forms: Map<string, QuantizedForm>;
  /** The targets are the weights that are neither merged nor factored. */
  targets: Target[];
  /** These stay in 16 bits, since no block of their format divides their rows. */
  misfits: Target[];
}

/** The type with the shortest blocks stands for them all. */
function hasWholeBlocks(layout: Layout, { linear, scheme }: Target): boolean {
  const format = scheme.format === ANY_GGUF_TYPE ? "q8_0" : scheme.format;
  return formatForRows(format, layout.matrixShape(linear).at(-1) ?? 0) !== undefined;
}

export function targetsIn(input: Layout, settings: Settings): Targets {
  const asked = targetsOf(input, settings);
  const all = asked.filter((target) => hasWholeBlocks(input, target));
  if (all.length === 0) {
    throw new InputError(
      "llama.cpp's types need rows that are a multiple of 32, and this model has none. Use format: int.",
      "format",
    );
  }
  const hasForm = ({ linear }: Target): boolean =>
    Boolean(input.entry(linear.weight).encoding?.form);
  const schemes = all.filter(hasForm).map(({ linear, scheme }) => [linear.weight, scheme] as const);
  const forms = quantizedForms(input, new Map(schemes));
  return {
    layout: input.with([...forms].map(([weight, { entry }]) => [weight, entry])),
    forms,
    targets: all.filter((target) => !hasForm(target)),
    misfits: asked.filter((target) => !hasWholeBlocks(input, target)),
  };
}

export function gridFor(layout: Layout, { linear, scheme }: Target, peaks?: Peaks): Grid {
  // Servers fuse the projections that share an input, and want one global scale for them.
  const inputOf = (one: Linear): string => one.sharesInputWith ?? one.weight;
  const block = layout.architecture.blocks.find(({ linears }) =>
    linears.some(({ weight }) => weight === linear.weight),
  );
  const fused = block?.linears.filter((one) => inputOf(one) === inputOf(linear)) ?? [linear];
  const peak = Math.max(...fused.map(({ weight }) => peaks?.get(weight) ?? 1));
  const scaleType = halfTypeOf(linear.weight, peaks);
  return newGrid(scheme, layout.matrixShape(linear), { scaleType, peak });
}

export function quantizationOf(
  layout: Layout,
  targets: readonly Target[],
  peaks?: Peaks,
): Quantization {
  const linears = targets.map((one) => ({ linear: one.linear, grid: gridFor(layout, one, peaks) }));
  return onGrids(layout, linears, peaks);
}
