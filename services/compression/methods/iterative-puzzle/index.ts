/**
 * Nemotron-Labs-3-Puzzle-75B-A9B: Compressing Hybrid MoE LLMs
 * https://arxiv.org/abs/2607.04371
 *
 * This method implements the paper's pruning, Iterative Puzzle.
 */
import type { Static } from "@sinclair/typebox";
import { maskArtifact } from "../../algorithms/pruning/channel-mask";
import { scoreShare } from "../../algorithms/search/shares";
import {
  BYTES_PER_TRAINED_VALUE,
  planOptionalTuning,
  roundedLearningRate,
  shortness,
} from "../../algorithms/train/model-tuning";
import { InputError } from "../../errors";
import { mambasOf, moeLayersOf } from "../../families/architecture";
import { resized, type Resizing } from "../../model/cut";
import { extraHeadWarnings } from "../../model/extra-heads";
import type { Layout } from "../../model/layout";
import { hasEqualLayers } from "../../model/stored-sizes";
import { commonDivisor } from "../../numbers";
import type { Method } from "../../stage/method";
import { counted, percent, withTraining } from "../../stage/wording";
import { requirePrunable } from "../../stage/refusals";
import {
  budgetsAt,
  type Choice,
  choicesOf,
  layersOf,
  requireReachable,
  totalOf,
  uniformPicks,
  withTopKs,
} from "./choices";
import { Options, type Settings } from "./options";
import { stateLeft } from "./ranking";
import { recoveryValues, runRounds } from "./rounds";
import { cosineDistanceIn, type Round, withSeconds } from "./scoring";

/** The paper removes this share of the Mamba state, while it prunes the experts further. */
const HYBRID_STATE_SPARSITY = 0.25;
/** Adam changes a projection's output by about the learning rate times the projection's width. */
const LEARNING_RATE_TIMES_WIDTH = 0.1;
const LEAST_WIDTH = 128;

function settle(input: Layout, options: Static<typeof Options>): Settings {
  const hasLayers = layersOf(input).length > 0;
  const hasMamba = mambasOf(input.architecture).length > 0;
  if (options.stateSparsity && !hasMamba)
    throw new InputError("The model has no Mamba layer. Leave this out.", "stateSparsity");
  const limit = (["activeShare", "latencyShare"] as const).find(
    (name) => options[name] !== undefined,
  );
  if (limit && !hasLayers)
    throw new InputError("The model has no experts and no MLP. Leave this out.", limit);
  const usual = hasLayers ? Math.min(options.sparsity, HYBRID_STATE_SPARSITY) : options.sparsity;
  return {
    ...options,
    stateSparsity: options.stateSparsity ?? (hasMamba ? usual : 0),
    rate:
      options.rate ??
      roundedLearningRate(
        (LEARNING_RATE_TIMES_WIDTH / Math.max(input.hiddenSize, LEAST_WIDTH)) *
          Math.min(shortness(options.steps), 1),
      ),
  };
}

/** Starts from the uniform shapes, and widens by one level as many layers as the budgets allow. */
function plannedPicks(all: Choice[][], settings: Settings): Choice[] {
  const budgets = budgetsAt(all, settings);
  let picked = uniformPicks(all, budgets);
  for (const layer of settings.search === "uniform" ? [] : all.keys()) {
    const { width, topK } = picked[layer];
    const wider = all[layer].findLast((choice) => choice.width > width && choice.topK === topK);
    const trial = picked.with(layer, wider ?? picked[layer]);
    if (budgets.every(([cost, most]) => totalOf(trial, cost) <= most)) picked = trial;
  }
  return picked;
}

export const iterativePuzzle: Method<typeof Options, Settings> = {
  name: "iterative-puzzle",
  version: 2,
  summary:
    "Chooses each layer's width and top-k by an integer program, over rounds with distillation between them.",
  options: Options,
  mainOptions: ["sparsity", "rounds", "steps"],
  dependsOnWorker: ({ latencyShare }) => latencyShare !== undefined,

  plan(input, options) {
    requirePrunable(input);
    const settings = settle(input, options);
    const all = choicesOf(input, settings);
    requireReachable(all, settings);
    const picked = plannedPicks(all, settings);
    const narrowed = resized(input, [
      ...layersOf(input).map(({ mlp }, at): Resizing => [
        mlp.channels,
        { channels: picked[at].width },
      ]),
      ...mambasOf(input.architecture).map((mamba): Resizing => [
        mamba,
        { state: stateLeft(input, mamba, settings) },
      ]),
    ]);
    const layout = withTopKs(narrowed, picked);
    const isIdle = layout === input && settings.latencyShare === undefined;
    const isSearched = settings.search === "program" && all.length > 0 && !isIdle;
    const tuning = planOptionalTuning(settings, {
      workingBytes: BYTES_PER_TRAINED_VALUE * recoveryValues(input),
      wholeModel: "Set steps: 0, and recover quality afterwards with lr-qat and scope: block.",
    });
    const remedy = isSearched
      ? "Set search: uniform."
      : "The model's config cannot express this width, so prune whole experts instead.";
    return {
      ...tuning,
      options: settings,
      layout,
      data: [...tuning.data, ...(isSearched ? (["search"] as const) : [])],
      candidatesAtOnce: Math.max(1, ...all.map(({ length }) => length)),
      unevenness: isSearched || !hasEqualLayers(layout) ? remedy : undefined,
      onlyWidthsDiffer: moeLayersOf(input.architecture).length === 0,
      widthStep: isSearched ? commonDivisor(all.flat().map(({ width }) => width)) : 0,
      keepsSize: settings.sparsity === 0 && !isIdle,
      warnings: [
        ...(isIdle ? ["These limits remove nothing."] : []),
        ...extraHeadWarnings(input, layout, true),
      ],
    };
  },

  async assist(stage, settings, round) {
    const damage = await cosineDistanceIn(stage, round as Round, settings);
    return (share) => scoreShare(damage, share);
  },

  async run(stage, settings) {
    const { layout } = stage.input;
    let all = choicesOf(layout, settings);
    if (settings.latencyShare !== undefined) {
      stage.progress.part(0, 0, "timing the layers");
      all = await stage.session.nested((session) => withSeconds({ ...stage, session }, all));
      requireReachable(all, settings);
    }
    const { checkpoint, origins, states, earlier: rounds } = await runRounds(stage, all, settings);
    const channels = layersOf(layout).map(({ mlp, width }, at) => ({
      module: mlp.channels.module,
      axis: "channels",
      length: width,
      kept: origins[at],
    }));
    const { widths, topK, left } = rounds[rounds.length - 1];
    return {
      ...checkpoint.asRevision(),
      details: { widths, topK, left, stateSize: states.at(0)?.kept[0].length, rounds },
      artifacts: [maskArtifact("iterative-puzzle", [...channels, ...states])],
    };
  },

  describe(settings) {
    const limits = [
      settings.sparsity > 0 && `remove at least ${percent(settings.sparsity)} of their parameters`,
      settings.activeShare &&
        `keep at most ${percent(settings.activeShare)} of those active per token`,
      settings.latencyShare && `take at most ${percent(settings.latencyShare)} of their time`,
    ].filter(Boolean);
    const aim = limits.length > 0 ? `, to ${limits.join(" and ")}` : "";
    const done = `Narrowed the MLPs or experts in ${counted(settings.rounds, "round")}${aim}.`;
    return withTraining(done, "the model", settings);
  },
};
