import { readdirSync, readFileSync } from "node:fs";
import { join } from "node:path";
import { scoredTokens, Scorer } from "../../../services/compression/inference/scorer";
import { divergence } from "../../../services/compression/tensor/kernels";
import { observer, overlay } from "../../../services/compression/tensor/overlay";
import { trace } from "../../../services/compression/tensor/program";
import { Session } from "../../../services/compression/tensor/session";
import { SidecarLostError } from "../../../services/compression/tensor/sidecar";
import { Tensor } from "../../../services/compression/tensor/tensor";
import { openTiny } from "../../support/models";
import { fromRoot } from "../../support/paths";
import { inSession, sidecar, someSamples, valuesOf } from "../../support/sidecar";
import { expectClose } from "../../support/values";

const matrix = Tensor.of([
  [3, -4],
  [1, 2.5],
]);

describe("tensors", () => {
  test.each([
    ["arithmetic", matrix.add(1).mul(2).sub(matrix).div(2), [2.5, -1, 1.5, 2.25]],
    ["powers", matrix.pow(2).sqrt().log().exp(), [3, 4, 1, 2.5]],
    ["rounding to even", matrix.round().clamp(null, 2), [2, -4, 1, 2]],
    [
      "reductions",
      Tensor.stack([matrix.sum(), matrix.mean(), matrix.max(), matrix.min()]),
      [2.5, 0.625, 3, -4],
    ],
    ["norms", matrix.norm(1).narrow(0, 0, 1), [5]],
    ["products", matrix.matmul(matrix.transpose()).select(0, 0), [25, -7]],
    ["einsum", Tensor.einsum("ii->i", matrix), [3, 2.5]],
    ["choice", Tensor.where(matrix.less(0), 0, matrix), [3, 0, 1, 2.5]],
    [
      "joining",
      Tensor.concatenate([matrix, matrix.neg()], 1).indexSelect(0, [1]),
      [1, 2.5, -1, -2.5],
    ],
    ["top-k", matrix.topK(1).indices, [0, 1]],
    ["tuples", Tensor.tuple(matrix.neg(), matrix.abs()).item(1), [3, 4, 1, 2.5]],
    ["singular values", matrix.svd().s.log().sum().exp(), [11.5]],
  ])("compute %s", async (_name, tensor, expected) => {
    expectClose(await valuesOf(tensor), expected, 1e-5);
  });

  test("name only ops that the sidecar has", async () => {
    const { ops } = await sidecar.call("describe", {});
    const folder = fromRoot("services/compression/tensor");
    const files = readdirSync(folder).filter((name) => name.endsWith(".ts"));
    const text = files.map((name) => readFileSync(join(folder, name), "utf8")).join("");
    const named = [...text.matchAll(/(?:apply|new Tensor|opName)\("(\w+)"/g)].map(([, op]) => op);
    expect(named.length).toBeGreaterThan(50);
    expect(new Set(named.filter((op) => !ops.includes(op)))).toEqual(
      new Set(["input", "forward", "changed", "write"]),
    );
  });

  test("cannot reach beyond the op table", async () => {
    await expect(valuesOf(new Tensor("load", ["x.pt"]))).rejects.toThrow(/'load' is not allowed/);
  });

  test("evaluate a shared node once", () => {
    const shared = matrix.exp();
    expect(trace([shared.add(shared), shared]).nodes.map(({ op }) => op)).toEqual([
      "constant",
      "exp",
      "add",
    ]);
  });
});

describe("a session", () => {
  test("frees what it kept, and leaves what its outer session kept", () =>
    inSession(async (outer) => {
      const [kept] = await outer.keep([matrix]);
      const [freed] = await outer.nested((inner) => inner.keep([kept.neg()]));
      expect(await outer.values(kept)).toEqual([3, -4, 1, 2.5]);
      await expect(outer.values(freed)).rejects.toThrow(/not a live Tensor/);
    }));

  test("learns that the sidecar is not the one it began with", async () => {
    await expect(sidecar.call("describe", {}, { instance: "earlier" })).rejects.toThrow(
      SidecarLostError,
    );
  });

  test("stops the sidecar's work when its signal aborts", async () => {
    const checkpoint = await openTiny("olmoe");
    const controller = new AbortController();
    // An hour's work, which the session's own release would have to wait behind.
    const scoring = Session.run(sidecar, controller.signal, async (session) => {
      const model = await checkpoint.load(session);
      const samples = await someSamples(session, 32, 64);
      const scorer = await Scorer.open(session, model, Array(100).fill(samples).flat());
      setTimeout(() => controller.abort(new Error("Enough.")), 1000);
      await scorer.score(model, Array(2000).fill([]), { kl: divergence(scoredTokens).kl });
    });
    await expect(scoring).rejects.toThrow("Enough.");
  });
});

describe("overlays", () => {
  const site = "transformer.h.1.mlp.c_proj";
  const { kl } = divergence(scoredTokens);

  function withScorer(work) {
    return inSession(async (session) => {
      const model = await (await openTiny("gpt2")).load(session);
      const scorer = await Scorer.open(session, model, await someSamples(session));
      const klOf = async (...candidates) =>
        (await scorer.score(model, candidates, { kl })).map((score) => score.kl.perToken);
      await work(model, klOf);
    });
  }

  test("act at a weight, an input, an output or a whole forward pass, and leave no trace", () =>
    withScorer(async (model, klOf) => {
      const bias = model.parameter(`${site}.bias`);
      const [byWeight, ...others] = await klOf(
        [overlay.weight(`${site}.weight`, model.parameter(`${site}.weight`).mul(2))],
        [overlay.input(site, (input) => input.mul(2))],
        [overlay.output(site, (output) => output.mul(2).sub(bias))],
        [overlay.forward(site, (call) => call.forward(call.argument(0).mul(2)))],
      );
      expect(byWeight).toBeGreaterThan(0.01);
      expectClose(others, [byWeight, byWeight, byWeight], 1e-5);
      expect(await klOf([])).toEqual([0]);
    }));

  test("score the same together, sharing their leading blocks, as apart", () =>
    withScorer(async (_model, klOf) => {
      const halve = (module) => overlay.output(module, (output) => output.mul(0.5));
      const [first, second, third] = [0, 1, 2].map((block) => halve(`transformer.h.${block}.mlp`));
      const outside = ["transformer.wpe", "lm_head"].map(halve);
      const candidates = [
        [first, third],
        [third],
        [outside[0]],
        [first],
        [],
        [first, second],
        [outside[1]],
      ];
      const apart = [];
      for (const candidate of candidates) apart.push(...(await klOf(candidate)));
      expect(new Set(apart).size).toBe(candidates.length);
      expect(await klOf(...candidates)).toEqual(apart);
    }));

  test("observers combine over batches, and can tell padding", () =>
    inSession(async (session) => {
      const model = await (await openTiny("gpt2")).load(session);
      const samples = await someSamples(session, 40, 64);
      samples[0] = { ...samples[0], tokens: samples[0].tokens.slice(0, 4) };
      const count = ({ mask }) => mask.sum().unsqueeze(0);
      const probes = ["sum", "max", "concatenate"].map((reduction) =>
        observer(site, reduction, count),
      );
      const totals = await session.fetch(await model.observe(samples, probes));
      expect(totals.map(({ values }) => values)).toEqual([[2500], [1988], [1988, 512]]);
    }));
});
