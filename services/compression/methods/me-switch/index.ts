/**
 * "ME-Switch: A Memory-Efficient Expert Switching Framework for Large Language Models"
 * https://arxiv.org/abs/2406.09041
 */
import { measurePeaks } from "../../algorithms/quantization/half-precision";
import { inBlock } from "../../algorithms/quantization/quantized-model";
import { planTuning } from "../../algorithms/train/model-tuning";
import type { Bars } from "../../charts";
import { Checkpoint } from "../../checkpoint/checkpoint";
import { inspectOnce } from "../../checkpoint/inspect-model";
import { matrixRows } from "../../checkpoint/matrices";
import type { Content } from "../../checkpoint/storage";
import { inField, InputError } from "../../errors";
import { type Gain, measureGain, withGain } from "../../evaluate/gain";
import type { Linear } from "../../families/architecture";
import type { Layout } from "../../model/layout";
import { product, sum } from "../../numbers";
import type { Folder } from "../../sources/folder";
import { requireSameShapes, requireSameTokenizer } from "../../stacks/compatibility";
import type { Method, Position, Stage } from "../../stage/method";
import { counted, withTraining } from "../../stage/wording";
import { bytesOf } from "../../tensor/dtype";
import type { Session } from "../../tensor/session";
import { type DeltaLinear, layerOn, likelyShared, sharedTensors } from "./difference";
import { distil } from "./distil";
import { fit, type Fitted, measureInputSquares, needsInputSquares, squaredError } from "./fit";
import { Options, type Settings, settle } from "./options";

/** Fitting a delta takes this many FP32 copies of it at a time. */
const COPIES_OF_A_WEIGHT = 6;

async function checkedBase(
  input: Layout,
  given: Folder | undefined,
  position: Position,
): Promise<Layout> {
  if (!given && position.isFirst)
    throw new InputError(
      "Name the base model that was fine-tuned. The recipe's model is the fine-tune.",
    );
  const { layout } = await inspectOnce(given ?? position.parent);
  if (layout.isEncoded || layout.base)
    throw new InputError(
      "It is quantized, or has adapters. Give its plain weights, as they were tuned.",
    );
  requireSameShapes(layout, input);
  if (given) await requireSameTokenizer(given, position.parent);
  return layout;
}

async function openBase(
  stage: Pick<Stage, "parent" | "pathOf">,
  { base }: Settings,
): Promise<Checkpoint> {
  return base ? Checkpoint.open(await stage.pathOf("base")) : stage.parent;
}

async function fitAll(
  stage: Stage,
  base: Checkpoint,
  linears: readonly DeltaLinear[],
  settings: Settings,
  end: number,
): Promise<Fitted[]> {
  const calibrating = stage.progress.part(0, end / 2, "calibrating");
  const inputSquares =
    needsInputSquares(settings) && linears.length > 0
      ? await measureInputSquares(
          stage,
          linears.map(({ linear }) => linear),
          calibrating,
        )
      : [];
  const progress = stage.progress.part(end / 2, end, "fitting the deltas");
  const fitted: Fitted[] = [];
  for (const [at, one] of linears.entries()) {
    const [ours, theirs] = [stage.input, base].map((model) =>
      matrixRows(model, one.linear)(0, one.format.shape[0]),
    );
    fitted.push(
      await fit(
        stage.session,
        one,
        ours.sub(theirs),
        inputSquares.at(at) ?? 1,
        settings,
        stage.seed,
      ),
    );
    progress.report((at + 1) / linears.length);
  }
  return fitted;
}

/** Measures the squared quantization error relative to the deltas' squared norm. */
async function relativeErrors(
  session: Session,
  layout: Layout,
  fitted: readonly Fitted[],
): Promise<{ inAll: number; byBlock: number[] }> {
  const measured: { linear: Linear; error: number; size: number }[] = [];
  for (const one of fitted)
    measured.push({ linear: one.linear, ...(await squaredError(session, one)) });
  const share = (some: readonly { error: number; size: number }[]): number =>
    sum(some.map(({ error }) => error)) / (sum(some.map(({ size }) => size)) || 1);
  return {
    inAll: share(measured),
    byBlock: layout.architecture.blocks.map((block) => share(inBlock(measured, block))),
  };
}

function errorChart(bars: Record<string, number[]>): Bars {
  return {
    kind: "bars",
    id: "delta-error",
    title: "Error of the deltas by block",
    note:
      "Squared error over the deltas' squared norm. Distillation may raise it, since it " +
      "optimises the predictions.",
    x: "Block",
    y: "Relative error",
    categories: bars.Fitted.map((_, index) => String(index)),
    bars,
  };
}

function bitsPerWeight(linears: readonly DeltaLinear[]): number {
  const bytes = sum(linears.flatMap(({ format }) => Object.values(format.partTypes).map(bytesOf)));
  return (8 * bytes) / (sum(linears.map(({ format }) => product(format.shape))) || 1);
}

export const meSwitch: Method<typeof Options, Settings> = {
  name: "me-switch",
  version: 1,
  summary:
    "Stores a full fine-tune as its base plus a delta of 1 to 4 bits. Many such deltas share one " +
    "base in a stack.",
  options: Options,
  mainOptions: ["base", "bits", "steps"],

  async plan(input, options, sources, position) {
    const settings = settle(options);
    const base = await inField("base", () => checkedBase(input, sources.base, position));
    const shared =
      sources.base && position.isFirst
        ? await likelyShared(sources.base, position.parent)
        : new Set<string>();
    const { layout, linears } = layerOn(base, input, shared, settings);
    const sizes = linears.map(({ format }) => 4 * product(format.shape));
    const plan = {
      options: settings,
      layout,
      data: needsInputSquares(settings) ? (["calibration"] as const) : [],
      usesParent: !sources.base,
      comparesModels: true,
      workingBytes: COPIES_OF_A_WEIGHT * Math.max(...sizes),
    };
    if (settings.steps === 0) return plan;
    return {
      ...plan,
      ...planTuning(settings),
      usesParent: plan.usesParent,
      workingBytes: plan.workingBytes + 2 * sum(sizes),
      wholeModel: "Set steps: 0, which keeps the initial scales.",
    };
  },

  async run(stage, settings) {
    const { session, input, progress } = stage;
    const base = await openBase(stage, settings);
    const shared = await sharedTensors(session, base, input);
    const peaks = await measurePeaks(session, input);
    const { layout, linears } = layerOn(base.layout, input.layout, shared, settings, peaks);
    if (shared.size === input.layout.entries.size)
      stage.warn("The model is the same as its base, so there is no delta.");

    const trains = settings.steps > 0 && linears.length > 0;
    const start = await fitAll(stage, base, linears, settings, trains ? 0.2 : 1);
    const before = await relativeErrors(session, layout, start);
    progress.draw(errorChart({ Fitted: before.byBlock }));
    const { fitted, details } = trains
      ? await distil(stage, start, settings, progress.part(0.2, 1, "distilling the scales"))
      : { fitted: start, details: {} };
    const after = trains ? await relativeErrors(session, layout, fitted) : before;
    if (trains) progress.draw(errorChart({ Fitted: before.byBlock, Distilled: after.byBlock }));

    const contents = fitted.map(
      ({ linear, format, delta, scales, channels }): [string, Content] => [
        linear.weight,
        format.contents(delta, scales, channels),
      ],
    );
    return {
      layout,
      contents: new Map(contents),
      baseFiles: base.folder,
      details: {
        bitsPerWeight: bitsPerWeight(linears),
        tensors: { deltas: linears.length, whole: layout.base?.replaced.size, shared: shared.size },
        relativeError: { before: before.inAll, after: after.inAll },
        ...details,
      },
    };
  },

  async review(review, settings) {
    const base = await openBase(review, settings);
    return {
      heldOut: await measureGain(review, { checkpoint: base }, { checkpoint: review.input }),
    };
  },

  describe(settings, { heldOut }: { heldOut?: Gain }) {
    const done = `Stored the fine-tune as its base plus a delta of ${counted(settings.bits, "bit")} per weight.`;
    return withGain(withTraining(done, "the delta's scales", settings), heldOut);
  },
};
