/**
 * Deterministic Differentiable Structured Pruning for Large Language Models
 * https://arxiv.org/abs/2603.08065
 */
import type { Static } from "@sinclair/typebox";
import { maskArtifact } from "../../algorithms/pruning/channel-mask";
import { planOptionalTuning, roundedLearningRate } from "../../algorithms/train/model-tuning";
import { InputError } from "../../errors";
import { moeLayersOf } from "../../families/architecture";
import { cutRevision, resized, resizingOf } from "../../model/cut";
import { extraHeadWarnings } from "../../model/extra-heads";
import type { Layout } from "../../model/layout";
import { hasEqualLayers } from "../../model/stored-sizes";
import { formatPercent } from "../../quantities";
import { commonDivisor } from "../../numbers";
import type { Method } from "../../stage/method";
import { listed, percent, withTraining } from "../../stage/wording";
import { requirePrunable } from "../../stage/refusals";
import { choose } from "./choose";
import { cutOf, type Gate, gatesOf } from "./gates";
import { Options, type Settings, tuningOf, type Unit } from "./options";
import { keptChart, maskedAxis } from "./outcome";
import { evenSurvivors, removedBy, requireReachable } from "./survivors";

const PAPER = { learningRate: 0.02, steps: 1000 };
const MAX_LEARNING_RATE = 0.2;
/** Removing whole units may miss the budget by this share of the units without a warning. */
const BUDGET_TOLERANCE = 0.01;

function unitsFor(input: Layout, options: Static<typeof Options>): Unit[] {
  const has = (unit: Unit): boolean => gatesOf(input, unit, options).length > 0;
  const lacking = options.units?.find((unit) => !has(unit));
  if (lacking) throw new InputError(`The model has no ${lacking}. Leave them out.`, "units");
  const usual: Unit[] =
    moeLayersOf(input.architecture).length > 0 ? ["expert-channels"] : ["heads", "channels"];
  const units = options.units ?? usual.filter(has);
  if (units.length > 0) return units;
  throw new InputError(
    "The model has no attention heads and no MLP. Use uniql or iterative-puzzle.",
  );
}

function settle(input: Layout, options: Static<typeof Options>): Settings {
  // Adam moves a mask by about the learning rate in each training step, so a short run needs a
  // higher learning rate to reach zero.
  const speedup = Math.max(1, PAPER.steps / Math.max(options.steps, 1)) ** 0.75;
  const { rate = roundedLearningRate(Math.min(PAPER.learningRate * speedup, MAX_LEARNING_RATE)) } =
    options;
  return { ...options, units: unitsFor(input, options), rate };
}

function gatesIn(layout: Layout, settings: Settings): Gate[] {
  return settings.units.flatMap((unit) => gatesOf(layout, unit, settings));
}

function budgetWarnings(shares: Record<string, number>, { sparsity }: Settings): string[] {
  return Object.entries(shares)
    .filter(([, share]) => Math.abs(share - sparsity) > BUDGET_TOLERANCE)
    .map(
      ([unit, share]) =>
        `Only whole units can go, so ddp removes ${formatPercent(share)} of the ${unit} for a budget of ${formatPercent(sparsity)}.`,
    );
}

export const ddp: Method<typeof Options, Settings> = {
  name: "ddp",
  version: 1,
  summary:
    "Learns which heads and channels to remove, and a scale for each that is kept. The weights stay frozen.",
  options: Options,
  mainOptions: ["sparsity", "steps", "budget"],

  plan(input, options) {
    requirePrunable(input);
    const settings = settle(input, options);
    const gates = gatesIn(input, settings);
    requireReachable(gates, settings);
    const kept = evenSurvivors(gates, settings);
    const layout = resized(
      input,
      gates.map((gate, at) => resizingOf(input, cutOf(gate, kept[at]))),
    );
    const removed = removedBy(gates, kept);
    const isEven = layout === input || (settings.budget === "layer" && hasEqualLayers(layout));
    return {
      ...planOptionalTuning(tuningOf(settings), {
        usesParent: settings.loss !== "ce",
        wholeModel: "Set steps: 0, which ranks the units by their activations.",
      }),
      options: settings,
      layout,
      unevenness: isEven ? undefined : "Set budget: layer, and leave heads out of the units.",
      widthStep: gates.some(({ heads }) => heads)
        ? undefined
        : commonDivisor(isEven ? [] : gates.map(({ multiple }) => multiple)),
      warnings: [
        ...(layout === input
          ? [`A sparsity of ${settings.sparsity} removes nothing.`]
          : budgetWarnings(removed, settings)),
        ...extraHeadWarnings(input, layout, true),
      ],
    };
  },

  async run(stage, settings) {
    const { input } = stage;
    const gates = gatesIn(input.layout, settings);
    const { kept, masks, details } = await choose(stage, gates, settings);
    for (const unit of settings.units) stage.progress.draw(keptChart(unit, gates, kept));

    const cuts = gates.map((gate, at) => cutOf(gate, kept[at], masks?.[at]));
    const widths = settings.units.map(
      (kind) =>
        [
          kind,
          gates.flatMap(({ unit }, at) => (unit === kind ? [kept[at][0].length] : [])),
        ] as const,
    );
    return {
      ...cutRevision(input.layout, (name) => input.tensor(name), cuts),
      details: {
        removed: removedBy(gates, kept),
        kept: Object.fromEntries(widths),
        ...details,
      },
      artifacts: [
        maskArtifact(
          "ddp",
          gates.map((gate, at) => maskedAxis(gate, kept[at], masks?.[at])),
        ),
      ],
    };
  },

  describe(settings, { removed }: { removed: Record<string, number> }) {
    const shares = Object.entries(removed).map(
      ([unit, share]) => `${percent(share)} of the ${unit.replace("-", " ")}`,
    );
    return withTraining(`Removed ${listed(shares)}.`, "the choice of them", settings);
  },
};
