import type { Static } from "@sinclair/typebox";
import { cutOf, type Mask, readMask } from "../../algorithms/pruning/mask";
import { LARGEST_GENERATION } from "../../algorithms/search/fast";
import type { SearchSpace } from "../../algorithms/search/space";
import { tableBytes } from "../../algorithms/sensitivity/expert-tables";
import { hasLongBlocks, LONG_BLOCK } from "../../encodings";
import { inField, InputError } from "../../errors";
import { resized, resizingOf } from "../../model/cut";
import { extraHeadWarnings } from "../../model/extra-heads";
import type { Layout } from "../../model/layout";
import { hasEqualLayers } from "../../model/stored-sizes";
import { clamp, sum } from "../../numbers";
import type { Position, Sources, StagePlan } from "../../stage/method";
import { requirePrunable } from "../../stage/refusals";
import { criteriaFor } from "./criteria";
import { DEFAULT_SPARSITY, type Options, type Settings } from "./options";
import { prunableLayers, searchSpace } from "./units";

type Given = Static<typeof Options>;

/** With units of this size, quantization groups of 32 still divide a pruned row. */
const CHANNELS_PER_UNIT = 32;
const ELITES = 4;

function chooseUnits(input: Layout, asked: Given["units"]): Settings["units"] {
  const offered = (["experts", "channels"] as const).filter(
    (units) => prunableLayers(input, units).length > 0,
  );
  if (offered.length === 0) {
    throw new InputError("The model has no experts and no MLP to prune. Quantize it instead.");
  }
  if (asked && !offered.includes(asked)) {
    const lack = asked === "experts" ? "no experts" : "no dense MLP to take channels from";
    throw new InputError(`The model has ${lack}. Use units: ${offered[0]}.`, "units");
  }
  return asked ?? offered[0];
}

/** llama.cpp's K types need rows that are a multiple of their blocks. */
function channelsPerUnit(input: Layout, next: Position["next"]): number {
  const keepsBlocks = prunableLayers(input, "channels").every(
    ({ length }) => length % LONG_BLOCK === 0 && length > LONG_BLOCK,
  );
  return keepsBlocks && hasLongBlocks(next?.format) ? LONG_BLOCK : CHANNELS_PER_UNIT;
}

function settle(input: Layout, options: Given, next?: Position["next"]): Settings {
  const units = chooseUnits(input, options.units);
  const { groups = 1 } = prunableLayers(input, units)[0].axis;
  const { criterion = "fisher" } = options;
  const settings: Settings = {
    ...options,
    units,
    criterion,
    sparsity: options.sparsity ?? DEFAULT_SPARSITY,
    granularity:
      options.granularity ?? (units === "experts" ? groups : channelsPerUnit(input, next)),
    elites: options.elites ?? Math.min(ELITES, Math.floor(options.population / 2)),
  };

  const criteria = [...criteriaFor(units), "auto"];
  if (!criteria.includes(settings.criterion)) {
    throw new InputError(
      `"${settings.criterion}" cannot rank ${units}. Use one of: ${criteria.join(", ")}.`,
      "criterion",
    );
  }
  if (settings.granularity % groups !== 0) {
    throw new InputError(
      `The router has ${groups} groups, which must lose as many experts each. Use a multiple of ${groups}.`,
      "granularity",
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
  const resizings = mask.layers.map((layer) => resizingOf(input, cutOf(input, layer)));
  const settings = settle(input, { ...options, ...own });
  const layout = resized(input, resizings);
  const unevenness = hasEqualLayers(layout)
    ? undefined
    : "Use a mask from a job with search: uniform.";
  return {
    options: settings,
    layout,
    data: [],
    unevenness,
    onlyWidthsDiffer: settings.units === "channels",
    widthStep: 0,
    warnings: extraHeadWarnings(input, layout),
  };
}

/** Returns the nearest sparsity that takes the same number of units from each layer. */
function nearestEvenSparsity({ budget, caps, sizes }: SearchSpace): number {
  const each = clamp(Math.round(budget / caps.length), 1, Math.min(...caps));
  return Number(((each * caps.length) / sum(sizes)).toPrecision(6));
}

function workingBytes(
  input: Layout,
  { units, criterion, search, estimateTokens }: Settings,
): number {
  const experts = sum(prunableLayers(input, "experts").map(({ length }) => length));
  if (units === "channels") return 0;
  if (criterion === "reconstruction" || criterion === "auto")
    return tableBytes(experts, estimateTokens, "reconstruction");
  return criterion === "fisher" || search === "fast"
    ? tableBytes(experts, estimateTokens, "fisher")
    : 0;
}

export async function plan(
  input: Layout,
  options: Given,
  { mask }: Sources,
  { next }: Position,
): Promise<StagePlan<Settings>> {
  requirePrunable(input);
  if (mask) return planMask(input, options, await inField("mask", () => readMask(mask, input)));

  const settings = settle(input, options, next);
  const layers = prunableLayers(input, settings.units);
  const space = searchSpace(layers, settings);
  const lengths = space
    .uniform()
    .map((removed, at) => layers[at].length - removed * settings.granularity);

  const layout = resized(
    input,
    layers.map(({ axis }, at) => [axis, { [axis.name]: lengths[at] }]),
  );
  const warnings = extraHeadWarnings(input, layout, settings.search !== "uniform");
  if (space.budget === 0) warnings.push("A sparsity of 0 removes nothing.");
  const isDivided = new Set(lengths).size === 1;
  if (settings.search === "uniform" && !isDivided) {
    warnings.push(
      `${space.budget} units do not leave ${layers.length} equal layers, so the result needs ` +
        "trust_remote_code. For a stock checkpoint, remove a whole number of units from each.",
    );
  }
  const isSearched = settings.search !== "uniform" && !space.hasOneAllocation;
  const remedies = [
    ...(isSearched ? ["search: uniform"] : []),
    ...(isDivided ? [] : [`sparsity: ${nearestEvenSparsity(space)}`]),
  ];
  return {
    options: settings,
    layout,
    data: ["calibration", "search"],
    unevenness: remedies.length > 0 ? `Set ${remedies.join(" and ")}.` : undefined,
    onlyWidthsDiffer: settings.units === "channels",
    widthStep: isSearched && settings.units === "channels" ? settings.granularity : 0,
    candidatesAtOnce: isSearched
      ? { fast: LARGEST_GENERATION, paper: settings.population, uniform: 1 }[settings.search]
      : 1,
    workingBytes: workingBytes(input, settings),
    warnings,
  };
}
