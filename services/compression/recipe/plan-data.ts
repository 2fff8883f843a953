/** Works out which part of which sources each data role reads. */
import { DATA_ROLES, type DataRole } from "../data/roles";
import { HELD_OUT_ONE_IN, type Range } from "../data/selection";
import type { Survey } from "../data/survey";
import { inField, InputError } from "../errors";
import type { Writing } from "../inference/written-text";
import type { DataSpec, SourceSpec } from "../stage/data-options";
import { judgeFullOverlap } from "./overlap";
import { type DataNeeds, hasSource, mainSpec, type SampleSizes, sampleSizes } from "./plan-samples";
import type { FoundSource, SourcePlanner } from "./plan-sources";
import type { Recipe } from "./schema";

/** This source name stands for the text that the original model generates. */
export const WRITTEN = "parent";

/** What a role takes from one source. */
export interface Portion extends FoundSource, Range {
  weight?: number;
  writing?: Writing;
}

export interface RolePlan extends Portion, SampleSizes {
  /** Whether the recipe set `samples`, in which case finding fewer is worth a warning. */
  isCountGiven: boolean;
  /** The other sources of a mix. */
  mixedWith?: Portion[];
}

export interface DataPlan {
  /** The roles that the job reads. */
  roles: Partial<Record<DataRole, RolePlan>>;
  /** The recipe's `data`, with their defaults filled in. */
  specs: Recipe["data"];
  warnings: string[];
}

/** A source in full, with what planning learnt of it. */
interface WholeSource {
  portion: Portion;
  survey: Survey;
  contents: string;
}

/** Held-out samples are drawn by this seed and not the recipe's, so that jobs can be compared. */
const HELD_OUT_SEED = 0;

export function portionsOf(plan: RolePlan): Portion[] {
  return [plan, ...(plan.mixedWith ?? [])];
}

/** The key is equal for portions that read the same files, however they were planned. */
export function filesKey({
  source,
  files,
  writing,
}: FoundSource & Pick<Portion, "writing">): string {
  return JSON.stringify([source, files ?? null, writing?.purpose ?? null]);
}

/** Lists the roles that have text, starting with the one that best shows what the result is for. */
export function selectionRoles(data: Recipe["data"]): DataRole[] {
  return (["training", "calibration", "evaluation"] as const).filter((role) =>
    hasSource(data[role]),
  );
}

/** Gives each source in full, in the recipe's order, and fills the chosen splits into `spec`. */
async function wholeSources(
  role: DataRole,
  spec: DataSpec,
  sources: SourcePlanner,
  seed?: number,
): Promise<WholeSource[]> {
  // Only a recipe's own `split` can make test data the data of another role.
  const splits = role === "evaluation" ? ["test", "validation", "train"] : ["train", "validation"];
  async function sourceOf(one: SourceSpec, weight?: number): Promise<WholeSource> {
    const { found, survey, contents } = await sources.data(one, splits, seed);
    return {
      portion: { ...found, start: 0, end: survey.size, weight, chat: one.chat },
      survey,
      contents,
    };
  }
  if (!spec.mix) return [await sourceOf(spec as SourceSpec)];
  const mixed: WholeSource[] = [];
  for (const [index, one] of spec.mix.entries()) {
    mixed.push(await inField(`mix[${index}]`, () => sourceOf(one, one.weight)));
  }
  return mixed;
}

/** Evaluation takes one record in ten, or the last tenth of a text. No other role sees that part. */
function withHeldOutPart(role: DataRole, { portion, survey }: WholeSource): Portion {
  const { size, hasRecords } = survey;
  if (size < 2)
    throw new InputError("One record cannot be split. Give more, or name data.evaluation.");
  const isEvaluation = role === "evaluation";
  if (hasRecords) return { ...portion, part: isEvaluation ? "held-out" : "rest" };
  const boundary = size - Math.ceil(size / HELD_OUT_ONE_IN);
  return isEvaluation ? { ...portion, start: boundary } : { ...portion, end: boundary };
}

/** A given evaluation source is read from its start, so that other tools can repeat the figures. */
function seedOf(role: DataRole, { data, seed }: Pick<Recipe, "data" | "seed">): number | undefined {
  if (role !== "evaluation") return seed;
  return hasSource(data.evaluation) ? undefined : HELD_OUT_SEED;
}

/** Roles with one purpose share generated texts, so the largest count and sequence length apply. */
function planWriting(roles: DataPlan["roles"]): string[] {
  const written = DATA_ROLES.filter((role) => roles[role]?.source === WRITTEN);
  for (const purpose of ["compression", "evaluation"] as const) {
    const plans = written
      .filter((role) => (role === "evaluation") === (purpose === "evaluation"))
      .flatMap((role) => roles[role] ?? []);
    const count = Math.max(...plans.map(({ samples }) => Number(samples)));
    const length = Math.max(...plans.map((plan) => plan.length));
    for (const plan of plans)
      Object.assign(plan, { end: count, writing: { purpose, count, length } });
  }
  if (written.length === 0) return [];
  const flattery = written.includes("evaluation")
    ? ", and perplexity on it is lower than on real text"
    : "";
  const lacking = new Intl.ListFormat("en-GB", { type: "disjunction" }).format(written);
  return [
    `The recipe gives no ${lacking} data, so the original model writes its own text (self-generated data). ` +
      `It may lack what your use needs${flattery}. Name a file as data.calibration if you have one.`,
  ];
}

export async function planData(
  recipe: Recipe,
  needs: DataNeeds,
  sources: SourcePlanner,
): Promise<DataPlan> {
  const data = structuredClone(recipe.data);
  const own = new Map<DataSpec | undefined, WholeSource[]>();
  for (const role of DATA_ROLES) {
    const spec = data[role];
    if (!spec || !hasSource(spec)) continue;
    const find = (): Promise<WholeSource[]> =>
      wholeSources(role, spec, sources, seedOf(role, recipe));
    own.set(spec, await inField(`data.${role}`, find));
  }
  const main = mainSpec(data);
  const keysOf = (spec?: DataSpec): string[] =>
    own.get(spec)?.map(({ portion }) => filesKey(portion)) ?? [];
  const heldOut = hasSource(data.evaluation) ? [] : keysOf(main);

  function planRole(role: DataRole): RolePlan {
    const whole = own.get(data[role]) ?? own.get(main) ?? [];
    const [first = { source: WRITTEN, start: 0, end: 0 }, ...others] = whole.map(
      (one): Portion => ({
        ...(heldOut.includes(filesKey(one.portion)) ? withHeldOutPart(role, one) : one.portion),
        seed: seedOf(role, recipe),
      }),
    );
    const answered = whole.map(({ survey }) => survey.answered);
    const isCountGiven = data[role]?.samples !== undefined;
    return {
      ...first,
      ...sampleSizes(role, data, needs, answered),
      isCountGiven,
      ...(others.length > 0 && { mixedWith: others }),
    };
  }

  const plan: DataPlan = { roles: {}, specs: { ...data }, warnings: [] };
  for (const role of DATA_ROLES.filter((name) => needs.roles.has(name))) {
    const planned = await inField(`data.${role}`, () => planRole(role));
    // An evaluation with no source is how a recipe asks for the held-out part.
    const spec = role === "evaluation" || hasSource(data[role]) ? data[role] : main;
    plan.roles[role] = planned;
    plan.specs[role] = { ...spec, samples: planned.samples, length: planned.length };
  }
  // Any other overlap takes a tokenizer to find, so the job's first step looks for it.
  const evaluated = plan.roles.evaluation?.samples === "all" ? own.get(data.evaluation) : undefined;
  for (const role of DATA_ROLES.filter((name) => name !== "evaluation" && plan.roles[name])) {
    const whole = own.get(data[role]) ?? own.get(main);
    if (
      evaluated?.length === 1 &&
      whole?.every(({ contents }) => contents === evaluated[0].contents)
    )
      plan.warnings.push(judgeFullOverlap(role, recipe));
  }
  plan.warnings.push(...planWriting(plan.roles));
  return plan;
}
