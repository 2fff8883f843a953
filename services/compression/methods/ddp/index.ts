/** "Deterministic Differentiable Structured Pruning for Large Language Models". */
import type { Static } from "@sinclair/typebox";
import { measureContributions, unvisitedWarning } from "../../calibrate/contribution";
import type { Bars } from "../../charts";
import { InputError } from "../../errors";
import { mixturesOf } from "../../families/family";
import type { Layout } from "../../formats/layout";
import { hasEqualLayers } from "../../formats/stored-sizes";
import { chunksOf, sum } from "../../numbers";
import { maskArtifact, type MaskedAxis } from "../../pruning/channel-mask";
import { cutRevision, resized, resizingOf } from "../../pruning/cut";
import { extraHeadWarnings } from "../../pruning/extra-heads";
import { requirePrunable } from "../../structure/refusals";
import { Tensor } from "../../tensor/tensor";
import { ModelTuning, planTuning, roundedRate } from "../../train/model-tuning";
import { sparsityRungs, type Method, type Stage } from "../method";
import { cutOf, gatesOf, maskOverlay, type Gate } from "./gates";
import { aliveIn, learnMasks, masksOf, settleScales, stepsOf } from "./learn";
import { Options, type Settings, type Unit } from "./options";
import {
  asShares,
  evenScores,
  removedShares,
  requireReachable,
  survivors,
  type ByUnit,
} from "./survivors";

const PAPER = { rate: 0.02, steps: 1000 };
const MOST_RATE = 0.2;
/** Contributions only decide between masks that training has left equal. */
const TIE_BREAK = 1e-6;
/** Of the units, between the budget and what rounding allows. */
const BUDGET_TOLERANCE = 0.01;
/** Between the budget and the masks' own zeros. */
const ZEROS_TOLERANCE = 0.05;

function unitsFor(input: Layout, options: Static<typeof Options>): Unit[] {
  const has = (unit: Unit): boolean => gatesOf(input, unit, options).length > 0;
  const lacking = options.units?.find((unit) => !has(unit));
  if (lacking) throw new InputError(`The model has no ${lacking}. Leave them out.`, "units");
  const usual: Unit[] =
    mixturesOf(input.architecture).length > 0 ? ["expert-channels"] : ["heads", "channels"];
  const units = options.units ?? usual.filter(has);
  if (units.length > 0) return units;
  throw new InputError(
    "The model has no attention heads and no MLP. Use uniql or iterative-puzzle.",
  );
}

function settle(input: Layout, options: Static<typeof Options>): Settings {
  // Adam moves a mask by about the rate in a step, so a short run needs more to reach zero.
  const shortness = Math.max(1, PAPER.steps / Math.max(options.steps, 1)) ** 0.75;
  const { rate = roundedRate(Math.min(PAPER.rate * shortness, MOST_RATE)) } = options;
  return { ...options, units: unitsFor(input, options), rate };
}

function gatesIn(layout: Layout, settings: Settings): Gate[] {
  return settings.units.flatMap((unit) => gatesOf(layout, unit, settings));
}

function tuningOf(settings: Settings) {
  return { ...settings, loss: settings.loss === "kl" ? ("kl" as const) : ("ce" as const) };
}

function percent(share: number): string {
  return `${Number((100 * share).toFixed(1))}%`;
}

function roundingWarnings(shares: Record<string, number>, { sparsity }: Settings): string[] {
  return Object.entries(shares)
    .filter(([, share]) => Math.abs(share - sparsity) > BUDGET_TOLERANCE)
    .map(
      ([unit, share]) =>
        `Only whole units can go, so ddp removes ${percent(share)} of the ${unit} for a budget of ${percent(sparsity)}.`,
    );
}

function warnOfShortRun(
  stage: Stage,
  zeros: Record<string, number>,
  removed: Record<string, number>,
): void {
  for (const [unit, share] of Object.entries(zeros)) {
    if (share >= removed[unit] - ZEROS_TOLERANCE) continue;
    stage.warn(
      `Training brought ${percent(share)} of the ${unit}' masks to zero, of the ${percent(removed[unit])} that go. ` +
        "The smallest masks made up the rest, so the budget is met. More steps would choose better.",
    );
  }
}

/** Each unit's contribution, as its place in its row. */
async function standings(
  stage: Stage,
  gates: readonly Gate[],
  { steps }: Settings,
): Promise<ByUnit> {
  const measured = await measureContributions(
    stage.session,
    stage.input,
    gates.map(({ reader }) => reader),
    await stage.samples("calibration"),
    stage.progress.part(0, steps > 0 ? 0.05 : 1, "calibrating"),
  );
  const unvisited = sum(measured.map((one) => one.unvisited.length));
  if (unvisited > 0 && steps === 0) stage.warn(unvisitedWarning(unvisited));
  return measured.map(({ scores }, at) =>
    scores.map((row) =>
      asShares(chunksOf(row, gates[at].unitWidth).map((unit) => Math.hypot(...unit))),
    ),
  );
}

async function learn(
  stage: Stage,
  gates: readonly Gate[],
  order: ByUnit,
  settings: Settings,
): Promise<{ kept: ByUnit; masks?: ByUnit; details?: object }> {
  if (settings.steps === 0 || settings.sparsity === 0)
    return { kept: survivors(gates, order, settings) };
  const tuning = await ModelTuning.open(stage, tuningOf(settings), settings.loss !== "ce");
  const learning = { stage, tuning, gates, settings };
  const steps = stepsOf(settings);
  const turn = 0.05 + (0.95 * steps.masks) / settings.steps;

  const logits = await learnMasks(learning, stage.progress.part(0.05, turn, "learning the masks"));
  const scores = logits.map((rows, gate) =>
    rows.map((row, at) => row.map((logit, unit) => logit + TIE_BREAK * order[gate][at][unit])),
  );
  const kept = survivors(gates, scores, settings);
  const zeros = removedShares(gates, (at) => aliveIn(logits[at]));
  warnOfShortRun(
    stage,
    zeros,
    removedShares(gates, (at) => kept[at].flat().length),
  );

  const ones = order.map((rows) => rows.map((row) => row.map(() => 1)));
  const lossesOf = (...variants: ByUnit[]): Promise<number[]> =>
    tuning.lossesOf(
      variants.map((variant) => gates.map((gate, at) => maskOverlay(gate, Tensor.of(variant[at])))),
    );
  const starts = [
    masksOf(logits, kept),
    masksOf(ones, kept),
    masksOf(ones, survivors(gates, order, settings)),
  ];
  const [scaled, unscaled, oneShot] = await lossesOf(...starts);
  // In a short run the penalty pulls the survivors' scales down too, and they have no time to return.
  let [masks, learned] = scaled <= unscaled ? [starts[0], scaled] : [starts[1], unscaled];
  if (steps.scales > 0) {
    const settled = await settleScales(
      learning,
      masks,
      kept,
      stage.progress.part(turn, 1, "settling the scales"),
    );
    const [loss] = await lossesOf(settled);
    if (loss < learned) [masks, learned] = [settled, loss];
  }
  if (learned > oneShot)
    stage.warn(
      "The learned masks lose more on calibration data than a choice with no training. Use more steps, or none.",
    );
  return { kept, masks, details: { zeros, validationLoss: { oneShot, unscaled, learned } } };
}

function keptChart(unit: Unit, gates: readonly Gate[], kept: ByUnit): Bars {
  const own = [...gates.entries()].filter(([, gate]) => gate.unit === unit);
  return {
    kind: "bars",
    id: `kept-${unit}`,
    title: `Kept by layer: ${unit.replace("-", " ")}`,
    x: "Block",
    y: "Units",
    categories: own.map(([, { block }]) => String(block)),
    bars: {
      Before: own.map(([, { units }]) => units),
      After: own.map(([at]) => kept[at][0].length),
    },
  };
}

function maskedAxis(gate: Gate, kept: number[][], masks?: number[][]): MaskedAxis {
  const scales = masks && kept.map((row, at) => row.map((unit) => masks[at][unit]));
  const { module } = gate.coupling;
  if (!gate.heads) return { module, axis: "channels", length: gate.units, kept, scales };
  const { ofUnit, keyHeadOf } = gate.heads;
  return {
    module,
    axis: "heads",
    length: keyHeadOf.length,
    kept: [kept[0].flatMap((unit) => ofUnit[unit])],
    scales: scales && [kept[0].flatMap((unit, at) => ofUnit[unit].map(() => scales[0][at]))],
  };
}

export const ddp: Method<typeof Options, Settings> = {
  name: "ddp",
  version: 1,
  summary:
    "Learns which heads and channels to remove, and a scale for each that stays. No weight is trained.",
  options: Options,
  mainOptions: ["sparsity", "steps", "budget"],
  offers: () => [
    { role: "shrinks", rungs: sparsityRungs({ batch: 4 }), trains: true, promise: 0.35 },
  ],

  plan(input, options) {
    requirePrunable(input);
    const settings = settle(input, options);
    const gates = gatesIn(input, settings);
    requireReachable(gates, settings);
    const kept = survivors(gates, evenScores(gates), settings);
    const layout = resized(
      input,
      gates.map((gate, at) => resizingOf(input, cutOf(gate, kept[at]))),
    );
    const removed = removedShares(gates, (at) => kept[at].flat().length);
    const isEven = layout === input || (settings.budget === "layer" && hasEqualLayers(layout));
    const training = settings.steps > 0 && {
      ...planTuning(tuningOf(settings)),
      usesParent: settings.loss !== "ce",
      wholeModel: "Set steps: 0, which ranks the units by their activations.",
    };
    return {
      data: ["calibration"],
      ...training,
      options: settings,
      layout,
      unevenness: isEven ? undefined : "Set budget: layer, and leave heads out of the units.",
      warnings: [
        ...(layout === input
          ? [`A sparsity of ${settings.sparsity} removes nothing.`]
          : roundingWarnings(removed, settings)),
        ...extraHeadWarnings(input, layout),
      ],
    };
  },

  async run(stage, settings) {
    const { input } = stage;
    const gates = gatesIn(input.layout, settings);
    const { kept, masks, details } = await learn(
      stage,
      gates,
      await standings(stage, gates, settings),
      settings,
    );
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
        removed: removedShares(gates, (at) => kept[at].flat().length),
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
};
