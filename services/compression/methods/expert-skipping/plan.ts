import { LARGEST_GENERATION } from "../../algorithms/search/fast";
import type { Static } from "@sinclair/typebox";
import { InputError } from "../../errors";
import { type MixtureOfExperts, moeLayersOf } from "../../families/architecture";
import type { Layout } from "../../model/layout";
import { withRouting, withStockTopK } from "../../model/routing";
import type { StagePlan } from "../../stage/method";
import { requireMoeLayers } from "../../stage/refusals";
import { adaptiveLayers, DEFAULT_THETA_MAX } from "./calibrate";
import type { Options, Settings } from "./options";
import { fixedCount } from "./policies";
import { flipped, scheduleSpace } from "./search";
import { scheduleOf } from "./shapes";

type Given = Static<typeof Options>;

/** Each of these options belongs to one policy. */
const POLICY_OF = {
  schedule: "schedule",
  shape: "schedule",
  thetaMin: "aset",
  thetaMax: "aset",
} as const;
/** Each of these options sets how many experts run, so a stage takes only one. */
const BUDGETS = ["meanK", "schedule", "shape", "thetaMin"] as const;

function skippable(input: Layout): MixtureOfExperts[] {
  const moeLayers = requireMoeLayers(input, "skip");
  if (moeLayers.some(({ topK, router, rerouting }) => rerouting || topK !== router.configuredTopK))
    throw new InputError(
      "The model skips experts by layer or by token already. Keep one such stage.",
    );
  if (moeLayers[0].router.topKKeys.length === 0)
    throw new InputError(
      `This family's router always chooses ${moeLayers[0].topK} experts. Prune, merge or quantize the model instead.`,
    );
  if (moeLayers[0].topK === 1)
    throw new InputError(
      "Each token runs one expert, so there is none to skip. Merge or quantize the model instead.",
    );
  return moeLayers;
}

function settle(options: Given, topK: number): Settings {
  const budgets = BUDGETS.filter((name) => options[name] !== undefined);
  if (budgets.length > 1)
    throw new InputError(
      `This option takes the place of ${budgets[0]}. Give one of them.`,
      budgets[1],
    );
  const meanK = budgets.length > 0 ? options.meanK : Math.ceil(topK / 2);
  const own = Object.entries(POLICY_OF).filter(
    ([name]) => options[name as keyof Given] !== undefined,
  );
  const policy =
    options.policy ?? own.at(0)?.[1] ?? (Number.isInteger(meanK) ? "uniform" : "schedule");
  for (const [name, needed] of own) {
    if (needed !== policy)
      throw new InputError(`This is for policy: ${needed}. Set that, or leave it out.`, name);
  }
  if (meanK !== undefined && meanK > topK)
    throw new InputError(`The model runs ${topK} experts for each token. Use fewer.`, "meanK");
  if (policy === "uniform" && !Number.isInteger(meanK))
    throw new InputError(
      "One top-k for all layers must be a whole number. Use one, or policy: schedule or aset.",
      "meanK",
    );

  const settings = { ...options, policy, ...(meanK !== undefined && { meanK }) };
  if (policy !== "aset") return settings;
  const { thetaMin = 0, thetaMax = DEFAULT_THETA_MAX } = options;
  if (thetaMin > thetaMax)
    throw new InputError(`Must be at most thetaMax, which is ${thetaMax}.`, "thetaMin");
  return { ...settings, thetaMax };
}

/** Returns the schedule that the options fix, or undefined if it must be searched for. */
export function givenSchedule(
  moeLayers: readonly MixtureOfExperts[],
  { policy, meanK, schedule, shape }: Settings,
): number[] | undefined {
  const [layers, { topK }] = [moeLayers.length, moeLayers[0]];
  if (policy === "uniform") return moeLayers.map(() => meanK as number);
  if (schedule && schedule.length !== layers)
    throw new InputError(
      `${layers} layers have experts. Give a count for each, not ${schedule.length} counts.`,
      "schedule",
    );
  if (shape && shape[3] > layers)
    throw new InputError(
      `${layers} layers have experts. Choose a turning layer from 1 to ${layers}.`,
      "shape[3]",
    );
  const tooMany = (schedule ?? shape?.slice(0, 3) ?? []).findIndex((count) => count > topK);
  if (tooMany >= 0)
    throw new InputError(
      `The model runs ${topK} experts for each token. Use at most that.`,
      `${schedule ? "schedule" : "shape"}[${tooMany}]`,
    );
  return schedule ?? (shape && scheduleOf(shape, layers));
}

export function onSchedule(
  input: Layout,
  schedule: readonly number[],
  { mixing, policy }: Settings,
): Layout {
  const layers = moeLayersOf(input.architecture).map((moe, at) =>
    fixedCount(moe, schedule[at], mixing),
  );
  return policy === "uniform" && !layers[0].rerouting
    ? withStockTopK(input, schedule[0])
    : withRouting(input, layers);
}

function planAset(
  input: Layout,
  moeLayers: readonly MixtureOfExperts[],
  settings: Settings,
): Pick<StagePlan<Settings>, "layout" | "data"> {
  if (!moeLayers.every(({ router }) => router.choosesBySoftmax)) {
    throw new InputError(
      "ASET reads a router's softmax, and this model's routers choose by a sigmoid, a bias or groups. Use schedule or uniform.",
      "policy",
    );
  }
  const { thetaMin = 0, thetaMax = DEFAULT_THETA_MAX, gamma, meanK } = settings;
  return {
    layout: withRouting(input, adaptiveLayers(input, { thetaMin, thetaMax, gamma }, settings)),
    data: meanK === undefined ? [] : ["calibration"],
  };
}

export function plan(input: Layout, options: Given): StagePlan<Settings> {
  const moeLayers = skippable(input);
  const [{ topK }] = moeLayers;
  const settings = settle(options, topK);
  const common = {
    options: settings,
    keepsSize: true,
    comparesModels: true,
    warnings:
      settings.meanK === topK ? [`A mean k of ${topK} is the model's own, and skips nothing.`] : [],
  };
  if (settings.policy === "aset") return { ...common, ...planAset(input, moeLayers, settings) };

  const given = givenSchedule(moeLayers, settings);
  if (given) return { ...common, layout: onSchedule(input, given, settings), data: [] };
  const space = scheduleSpace(moeLayers, settings.meanK as number);
  return {
    ...common,
    layout: onSchedule(input, flipped(space, space.uniform()), settings),
    data: ["search"],
    candidatesAtOnce: Math.max(settings.population, LARGEST_GENERATION),
    widthStep: 0,
    unevenness: space.hasOneAllocation
      ? undefined
      : "Its layers may run different numbers of experts. Set policy: uniform.",
  };
}
