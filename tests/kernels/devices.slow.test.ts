/** What would fail, or stall, on a GPU. tests/support/device-watch says how the CPU shows it. */
import { MASK_FILE } from "../../services/compression/algorithms/pruning/channel-mask";
import { hessiansOfNextBlock } from "../../services/compression/algorithms/sequential/hessians";
import { evaluate } from "../../services/compression/evaluate/evaluate";
import { TextGenerator } from "../../services/compression/inference/generate";
import { scoredTokens, Scorer } from "../../services/compression/inference/scorer";
import { Candidates } from "../../services/compression/methods/evo-esap/fitness";
import { openSequentialPass } from "../../services/compression/model/model";
import { range, sum } from "../../services/compression/numbers";
import { Progress } from "../../services/compression/progress";
import { runAlone } from "../../services/compression/recipe/run-alone";
import { divergence } from "../../services/compression/tensor/kernels";
import { Tensor } from "../../services/compression/tensor/tensor";
import { callsIn, ownSidecar, relativeGap, signed, watchedBy } from "../support/forms";
import { openTiny } from "../support/models";
import { inSession, isSame, runStage, someSamples } from "../support/sidecar";
import { collect } from "../support/values";

const watched = ownSidecar(() => watchedBy("device-watch"));
const waitsIn = async (work) => (await callsIn(watched, work))["wait any"] ?? 0;

test("the watch counts a copy from the host", async () => {
  expect(await waitsIn((session) => session.values(Tensor.of([1]).add(Tensor.of([2]))))).toBe(2);
});

describe.each(["gpt2", "olmoe", "qwen3-moe", "llama"])("on %s", (name) => {
  test("more candidates, over more batches, make no more waits", async () => {
    const checkpoint = await openTiny(name);
    const { artifacts } = await runStage(checkpoint, { method: "evo-esap", search: "uniform" });
    const mask = artifacts[0].files[MASK_FILE];
    const [none, all] = [0, 1].map((removed) => mask.layers.map(() => removed));
    const waitsFor = (allocations) =>
      waitsIn(async (session) => {
        const model = await checkpoint.load(session);
        const scorer = await Scorer.open(session, model, await someSamples(session, 40, 64));
        const candidates = new Candidates(checkpoint.layout, model, mask.layers, mask.unitSize);
        await candidates.score(scorer, allocations, { esap: divergence(scoredTokens).esap });
      });
    const many = [none, all, ...all.map((_, layer) => all.with(layer, 0))];
    expect(await waitsFor(many)).toBe(await waitsFor([all]));
  });

  test("a training step waits only to take in its batch and to give back its two figures", async () => {
    const waitsFor = (steps) =>
      waitsIn(async (session) => {
        const spec = { method: "lr-qat", steps, batch: 1, ranges: "search", symmetric: false };
        await runAlone(session, await openTiny(name), spec, {
          samples: await someSamples(session, 1),
        });
      });
    // The batch is three rows and the search for its scored positions, all on the host.
    expect((await waitsFor(3)) - (await waitsFor(2))).toBe(4 + 2);
  });

  test("more generated tokens make no more waits", async () => {
    const { output } = await runStage(await openTiny(name), { method: "quantize" });
    const waitsFor = (count) =>
      waitsIn(async (session) => {
        await collect((await TextGenerator.open(session, output)).continue(range(9), count));
      });
    expect(await waitsFor(8)).toBe(await waitsFor(1));
  });

  test("calibration makes no tensor without a device", () =>
    watched(async (session) => {
      const spec = { method: "evo-esap", search: "uniform", fitness: "sap" };
      const { details } = await runAlone(session, await openTiny(name), spec, {
        samples: await someSamples(session),
      });
      expect(details.fitness).toBeGreaterThan(0);
    }));
});

test("a layer's Hessians take the same ops and waits with twice the experts", async () => {
  const many = await openTiny("olmoe");
  const few = await runStage(many, { method: "evo-esap", search: "uniform", sparsity: 0.5 });
  async function costOf(checkpoint) {
    const callsWith = (measure) =>
      callsIn(watched, async (session) => {
        const batches = session.batches(await someSamples(session));
        const pass = await openSequentialPass(session, await checkpoint.load(session), batches);
        await measure(session, pass, checkpoint.layout.architecture.blocks[0].linears, true);
      });
    const [all, opening] = [await callsWith(hessiansOfNextBlock), await callsWith(() => {})];
    return ["op any", "wait any"].map((key) => all[key] - (opening[key] ?? 0));
  }
  const [ops, waits] = await costOf(many);
  expect(ops).toBeGreaterThan(waits);
  expect(await costOf(few.output)).toEqual([ops, waits]);
});

// Rows of 300 FP32 values take the CPU's strips, and the others take the tiles that a GPU uses.
test.each([
  [300, "F32", [5, 0, 40, 1]],
  [7, "F32", [0, 46, 0, 0]],
  [16, "BF16", [12, 12, 13, 9]],
])("half Gram matrices of %i columns of %s are right for the groups %j", (width, dtype, counts) =>
  inSession(async (session) => {
    const rows = signed([sum(counts), width], 1).cast(dtype);
    const halves = rows.halfGrams(Tensor.of(counts, "I64"));
    const each = counts.map((count, at) => {
      const own = rows.narrow(0, sum(counts.slice(0, at)), count).cast("F32");
      return own.transpose().matmul(own);
    });
    const gap = await relativeGap(session, halves.add(halves.transpose()), Tensor.stack(each));
    expect(gap).toBeLessThan(1e-5);
  }),
);

describe("an offloaded model", () => {
  const settingsWith = (room) => ({ isOffloaded: true, ...room });
  async function readsFor(samples, room) {
    const checkpoint = await openTiny("llama");
    const calls = await callsIn(
      watched,
      async (session) => {
        const some = await someSamples(session, 64, 64);
        const all = range(samples).map((at) => some[at % some.length]);
        await evaluate(session, checkpoint, checkpoint, all, new Progress());
      },
      settingsWith(room),
    );
    return calls["read any"];
  }

  test("is read no more often for more data, if there is room on the device or the host", async () => {
    expect(await readsFor(600, {})).toBeGreaterThan(await readsFor(8, {}));
    for (const room of [{ spareBytes: 1e8 }, { spareBytes: 2e5, hostBytes: 1e8 }])
      expect(await readsFor(600, room)).toBe(await readsFor(8, room));
  });

  test.each([{ method: "evo-esap" }, { method: "quantize", rounding: "gptq" }])(
    "gives $method the same result with some blocks resident and the others fetched ahead",
    async (spec) => {
      const checkpoint = await openTiny("olmoe");
      const settings = settingsWith({ spareBytes: checkpoint.bytes / 2, hostBytes: 1e8 });
      const during = (work) => watched(work, undefined, settings);
      const whole = await runStage(checkpoint, spec, { during: watched });
      expect(isSame(await runStage(checkpoint, spec, { during }), whole)).toBe(true);
    },
  );
});
