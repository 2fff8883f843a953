import type { Static } from "@sinclair/typebox";
import { inField, InputError } from "../../errors";
import type { Layout } from "../../formats/layout";
import { sum } from "../../numbers";
import { resized } from "../../pruning/cut";
import { cutOf, readMask, type Mask } from "../../pruning/mask";
import type { Sources, StagePlan } from "../method";
import { criteriaFor } from "./criteria";
import { DEFAULT_SPARSITY, type Options, type Settings } from "./options";
import { prunableLayers, searchSpace } from "./units";

type Given = Static<typeof Options>;

/** Quantization groups of 32 then still divide a pruned row. */
const CHANNELS_PER_UNIT = 32;
const ELITES = 4;

function settle(input: Layout, options: Given): Settings {
  const hasExperts = prunableLayers(input, "experts").length > 0;
  const units = options.units ?? (hasExperts ? "experts" : "channels");
  const settings: Settings = {
    ...options,
    units,
    criterion: options.criterion ?? (units === "experts" ? "reap" : "fluctuation"),
    sparsity: options.sparsity ?? DEFAULT_SPARSITY,
    granularity: options.granularity ?? (units === "experts" ? 1 : CHANNELS_PER_UNIT),
    elites: options.elites ?? Math.min(ELITES, Math.floor(options.population / 2)),
  };

  const criteria = [...criteriaFor(units), "auto"];
  if (!criteria.includes(settings.criterion)) {
    throw new InputError(
      `"${settings.criterion}" cannot rank ${units}. Use one of: ${criteria.join(", ")}.`,
      "criterion",
    );
  }
  if (settings.elites >= settings.population) {
    throw new InputError("Must be less than the population, to leave room for children.", "elites");
  }
  return settings;
}

function planMask(input: Layout, options: Given, mask: Mask): StagePlan<Settings> {
  const kept = sum(mask.layers.map((layer) => layer.kept.length));
  const own = {
    sparsity: 1 - kept / sum(mask.layers.map((layer) => layer.scores.length)),
    units: mask.units,
    granularity: mask.unitSize,
  };
  for (const [name, value] of Object.entries(own)) {
    if ((options[name as keyof typeof own] ?? value) !== value) {
      throw new InputError(`The mask sets this, to ${value}. Leave it out.`, name);
    }
  }
  const lengths = mask.layers.map(
    (layer) => [cutOf(input, layer).axis, layer.kept.length] as const,
  );
  const settings = settle(input, { ...options, ...own });
  return { options: settings, layout: resized(input, lengths), data: [] };
}

export async function plan(
  input: Layout,
  options: Given,
  { mask }: Sources,
): Promise<StagePlan<Settings>> {
  if (input.isEncoded) {
    throw new InputError("Quantized weights cannot be pruned. Prune first, and then quantize.");
  }
  if (mask) return planMask(input, options, await inField("mask", () => readMask(mask, input)));

  const settings = settle(input, options);
  const layers = prunableLayers(input, settings.units);
  const space = searchSpace(layers, settings);
  const lengths = space
    .uniform()
    .map(
      (removed, at) =>
        [layers[at].axis, layers[at].length - removed * settings.granularity] as const,
    );

  const warnings: string[] = [];
  if (space.budget === 0) warnings.push("A sparsity of 0 removes nothing.");
  if (settings.search === "uniform" && new Set(lengths.map(([, length]) => length)).size > 1) {
    warnings.push(
      `${space.budget} units do not leave ${layers.length} equal layers, so the result needs ` +
        "trust_remote_code. For a stock checkpoint, remove a whole number of units from each.",
    );
  }
  const data = ["calibration", "search"] as const;
  return { options: settings, layout: resized(input, lengths), data, warnings };
}
