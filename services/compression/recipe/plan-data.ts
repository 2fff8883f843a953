/** Works out which part of which file each data role reads. */
import { DataFile } from "../data/data-file";
import { MAX_TOKENS_PER_ROLE, type Selection } from "../data/load-samples";
import { DATA_ROLES, type DataRole } from "../data/sample";
import { inField, InputError } from "../errors";
import { oncePerFolder } from "../sources/folder";
import type { OpenSource } from "./recipe-sources";
import type { Recipe } from "./schema";

export interface RolePlan extends Selection {
  source: string;
  /** Whether the recipe set `samples`, so that finding fewer is worth a warning. */
  isCountGiven: boolean;
}

export interface DataPlan {
  /** The roles that the job reads. */
  roles: Partial<Record<DataRole, RolePlan>>;
  /** The recipe's `data`, with their defaults filled in. */
  specs: Recipe["data"];
  warnings: string[];
}

export interface DataNeeds {
  roles: ReadonlySet<DataRole>;
  trainingSamples: number;
  positions: number;
}

const DEFAULT_LENGTH = 256;
const CALIBRATION_SAMPLES = 128;
const SEARCH_SAMPLES = 32;
const HELD_OUT_SAMPLES = 64;
const HELD_OUT_SHARE = 0.1;
/** A short run still draws its samples from this much text, and not from the file's first pages. */
const TRAINING_POOL_TOKENS = 2 ** 22;

function defaultSamples(
  role: DataRole,
  data: Recipe["data"],
  length: number,
  trainingSamples: number,
): Selection["samples"] {
  const calibration = data.calibration?.samples;
  switch (role) {
    case "calibration":
      return CALIBRATION_SAMPLES;
    case "search":
      return !data.search?.source && typeof calibration === "number"
        ? Math.min(calibration, SEARCH_SAMPLES)
        : SEARCH_SAMPLES;
    case "training": {
      const wanted = Math.max(trainingSamples, Math.ceil(TRAINING_POOL_TOKENS / length));
      return Math.min(wanted, Math.floor(MAX_TOKENS_PER_ROLE / length));
    }
    case "evaluation":
      return data.evaluation?.source ? "all" : HELD_OUT_SAMPLES;
  }
}

function checkSize(
  { samples, length }: Pick<Selection, "samples" | "length">,
  positions: number,
): void {
  if (length > positions) {
    throw new InputError(`${length} is more than the model's ${positions} positions.`, "length");
  }
  if (samples !== "all" && samples * length > MAX_TOKENS_PER_ROLE) {
    throw new InputError(
      `${samples} samples of ${length} are over the limit of ${MAX_TOKENS_PER_ROLE} tokens.`,
      "samples",
    );
  }
}

/** Reads every file through, so that a broken one is refused now. Gives their sizes. */
const measured = oncePerFolder((folder) => new DataFile(folder).measure());

async function measureSources(
  data: Recipe["data"],
  open: OpenSource,
): Promise<Map<string, number>> {
  const sizes = new Map<string, number>();
  for (const role of DATA_ROLES) {
    const source = data[role]?.source;
    if (!source || sizes.has(source)) continue;
    const measure = async (): Promise<number> => measured(await open(source, "dataset"));
    sizes.set(source, await inField(`data.${role}`, measure));
  }
  return sizes;
}

export async function planData(
  data: Recipe["data"],
  needs: DataNeeds,
  open: OpenSource,
): Promise<DataPlan> {
  const sizes = await measureSources(data, open);
  const main = [data.calibration, data.training, data.search].find((spec) => spec?.source);
  const isHeldOut = !data.evaluation?.source;
  const mainLength = data.calibration?.length ?? main?.length ?? data.evaluation?.length;

  function planRole(role: DataRole): RolePlan {
    const spec = data[role] ?? {};
    const source = spec.source ?? main?.source;
    if (!source) {
      throw new InputError(
        "This job needs text for this role. Name a file here, or as data.calibration.",
      );
    }
    const length = spec.length ?? mainLength ?? Math.min(DEFAULT_LENGTH, needs.positions);
    const samples = spec.samples ?? defaultSamples(role, data, length, needs.trainingSamples);
    checkSize({ samples, length }, needs.positions);

    const size = sizes.get(source) ?? 0;
    let [start, end] = [0, size];
    if (isHeldOut && source === main?.source) {
      if (size < 2) {
        throw new InputError("One record cannot be split. Give more, or name data.evaluation.");
      }
      const boundary = size - Math.ceil(size * HELD_OUT_SHARE);
      [start, end] = role === "evaluation" ? [boundary, size] : [0, boundary];
    }
    return { source, start, end, samples, length, isCountGiven: spec.samples !== undefined };
  }

  const plan: DataPlan = { roles: {}, specs: structuredClone(data), warnings: [] };
  for (const role of DATA_ROLES.filter((name) => needs.roles.has(name))) {
    const planned = await inField(`data.${role}`, () => planRole(role));
    const { samples, length } = planned;
    // An evaluation with no source is how a recipe asks for the held-out part.
    const source = role === "evaluation" ? data.evaluation?.source : planned.source;
    plan.roles[role] = planned;
    plan.specs[role] = { source, samples, length };
    if (role !== "evaluation" && planned.source === data.evaluation?.source) {
      plan.warnings.push(
        `The evaluation data is also the ${role} data, so the figures flatter the result. ` +
          "Leave data.evaluation out to hold a part of it back.",
      );
    }
  }
  return plan;
}
