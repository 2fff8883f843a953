/** Two gloo ranks give what one gives, and one rank's failure leaves the group usable. */
import { evaluate } from "../../services/compression/evaluate/evaluate";
import { scoredTokens, Scorer } from "../../services/compression/inference/scorer";
import { Progress } from "../../services/compression/progress";
import { InputError } from "../../services/compression/errors";
import { inputObserver, observer } from "../../services/compression/tensor/overlay";
import { newFolder } from "../support/fixtures";
import { ownSidecar } from "../support/forms";
import { briefStage, SWEPT_METHODS } from "../support/methods";
import { openTiny } from "../support/models";
import { inSession, judge, planStage, runStage, someSamples } from "../support/sidecar";
import { expectClose } from "../support/values";

const onTwo = ownSidecar(() => ({ ESPALIER_RANKS: "2", OMP_NUM_THREADS: "1" }));
const sharded = (work) => onTwo(work, undefined, { isOffloaded: true, shardFolder: newFolder() });
const inSmallBatches = (work) => onTwo(work, undefined, { tokensPerBatch: 32 });

test("each reduction gives one rank's result, with an odd number of batches", async () => {
  const checkpoint = await openTiny("olmoe");
  const { linears, module } = checkpoint.layout.architecture.blocks[1];
  const [dense, experts] = [linears[0].weight, linears.at(-1).weight];
  const observers = [
    inputObserver(experts, "sum", (rows) => [rows.pow(2).sum(0)]),
    inputObserver(dense, "max", (rows) => [rows.max(0)]),
    inputObserver(dense, "largest", (rows) => [rows.flatten().topK(5).values]),
    observer(module, "concatenate", ({ output }) => output.sum(-1)),
  ];
  async function observe(session) {
    const model = await checkpoint.load(session);
    return session.fetch(await model.observe(await someSamples(session, 5), observers));
  }
  const [ours, alone] = [await inSmallBatches(observe), await inSession(observe)];
  for (const [at, { shape, values }] of alone.entries()) {
    expect(ours[at].shape).toEqual(shape);
    expectClose(ours[at].values, values, 1e-3);
  }
});

test.each([1, 5])("%i samples are scored in their order, at their positions", async (count) => {
  const checkpoint = await openTiny("llama");
  const { logits, targets, positions } = scoredTokens;
  const metrics = { loss: logits.crossEntropy(targets), positions: positions.cast("F32") };
  async function score(session) {
    const scorer = await Scorer.open(session, undefined, await someSamples(session, count));
    return (await scorer.score(await checkpoint.load(session), [[]], metrics))[0];
  }
  const [ours, alone] = [await inSmallBatches(score), await inSession(score)];
  expect(ours.positions).toEqual(alone.positions);
  expectClose(ours.loss.sums, alone.loss.sums, 1e-3);
});

test.each([0, 1])("a failure on rank %i fails the call, and the next call works", (rank) =>
  onTwo(async (session) => {
    const checkpoint = await openTiny("llama");
    const samples = await someSamples(session, 2);
    const stray = { tokens: Uint32Array.from([1, 1e6, 2]), firstScored: 1 };
    const run = (some) => evaluate(session, checkpoint, checkpoint, some, new Progress());
    await expect(run(samples.with(rank, stray))).rejects.toThrow(/index out of range/);
    expect((await run(samples)).kl).toBeCloseTo(0, 6);
  }),
);

test("a stream that its reader leaves stops on every rank, and the next call works", () =>
  inSmallBatches(async (session) => {
    const model = await (await openTiny("llama")).load(session);
    const batches = session.batches(await someSamples(session, 200));
    const request = {
      scope: session.scope,
      model: model.handle,
      batches,
      observers: [],
      overlays: [],
    };
    for await (const { progress } of session.stream("observe", request)) if (progress > 0) break;
    const [size] = await session.keep([model.parameter("model.norm.weight").onesLike().sum()]);
    expect(await session.values(size)).toEqual([model.hiddenSize]);
  }));

const STAGES = [
  // Three samples leave one rank without a batch in a training step's second round.
  ...SWEPT_METHODS.map(briefStage).map((spec) =>
    spec.steps ? { ...spec, steps: 3, batch: 3 } : spec,
  ),
  { method: "lr-qat", steps: 3, batch: 1, lowMemory: true },
  { method: "lr-qat", steps: 3, batch: 2, scope: "block" },
  { method: "finetune", mode: "full", loss: "ce", steps: 3, batch: 2 },
  { method: "quantize", rounding: "gptq", sequential: true },
].filter(({ method }) => !["lora-quant", "me-switch"].includes(method));

test.each(STAGES)("%j loses what it does on one rank", async (spec) => {
  const [dense, moe] = [await openTiny("llama"), await openTiny("olmoe")];
  const refusal = await planStage(moe, spec).catch((error) => error);
  const parent = refusal instanceof InputError ? dense : moe;
  const alone = await runStage(parent, spec);
  const { kl } = await judge(parent, alone.output);
  for (const during of alone.plan.wholeModel ? [onTwo, sharded] : [onTwo]) {
    const { output } = await runStage(parent, spec, { during });
    expect(Math.abs((await judge(parent, output, onTwo)).kl - kl)).toBeLessThanOrEqual(
      0.05 * kl + 1e-6,
    );
  }
});

test("the ranks' gradients add up to one rank's, sharded or not", async () => {
  const parent = await openTiny("olmoe");
  const spec = { method: "finetune", loss: "ce", steps: 4, batch: 3 };
  const { losses } = (await runStage(parent, spec)).details;
  for (const during of [onTwo, sharded, inSmallBatches])
    expectClose((await runStage(parent, spec, { during })).details.losses, losses, 1e-4);
});
