import fc from "fast-check";
import { readFileSync } from "node:fs";
import { join } from "node:path";
import { Readable } from "node:stream";
import { storedBytes } from "../../../services/compression/checkpoint/storage";
import { verifyWeights } from "../../../services/compression/checkpoint/verify-weights";
import { InputError } from "../../../services/compression/errors";
import { ModelConfig } from "../../../services/compression/families/config";
import { configText, parseConfig } from "../../../services/compression/families/config-text";
import { chunkSpans, rowChunksOf } from "../../../services/compression/tensor/chunks";
import { Tensor } from "../../../services/compression/tensor/tensor";
import { readHeader } from "../../../services/compression/weight-files/safetensors";
import { readJson } from "../../support/fixtures";
import { openTiny, tinyModel, weightsOf } from "../../support/models";
import {
  inOffloadedSession,
  inSession,
  judge,
  runStage,
  savedAgain,
  valuesOf,
} from "../../support/sidecar";

test("a header is read whole or refused, whatever is done to its file", async () => {
  const original = readFileSync(join(tinyModel("gpt2"), "model.safetensors"));
  const read = (bytes) => {
    const folder = {
      read: async (_, { start, end }) => Readable.from([bytes.subarray(start, end + 1)]),
    };
    return readHeader(folder, { path: "model.safetensors", bytes: bytes.length });
  };
  const { size } = await read(original);

  const cuts = fc.oneof(fc.nat({ max: 20 }), fc.nat({ max: original.length - 1 }));
  const truncated = fc.asyncProperty(cuts, (end) =>
    expect(read(original.subarray(0, end))).rejects.toThrow(InputError),
  );
  await fc.assert(truncated, { seed: 11, numRuns: 50 });

  const corrupted = fc.asyncProperty(
    fc.nat({ max: 3000 }),
    fc.nat({ max: 255 }),
    async (at, byte) => {
      const outcome = await read(Buffer.from(original).fill(byte, at, at + 1)).catch(
        (error) => error,
      );
      expect(outcome instanceof InputError || outcome.size === size).toBe(true);
    },
  );
  await fc.assert(corrupted, { seed: 12, numRuns: 200 });
});

test("old names, causal masks and a second copy of a tied embedding make no difference", async () => {
  const saved = await savedAgain(await openTiny("gpt2-old"));
  expect(weightsOf(saved).equals(weightsOf(await openTiny("gpt2")))).toBe(true);
});

test("a quantized checkpoint opens again, in one file or in shards, as the same model", async () => {
  const { output } = await runStage(await openTiny("qwen3-moe"), {
    method: "quantize",
    symmetric: false,
  });
  const sharded = await savedAgain(output, 60_000);
  const index = readJson(sharded.path, "model.safetensors.index.json");
  expect(new Set(Object.values(index.weight_map)).size).toBeGreaterThan(2);
  expect(weightsOf(await savedAgain(sharded)).equals(weightsOf(output))).toBe(true);

  const { kl } = await judge(output, sharded);
  expect(kl).toBe(0);
});

test("the plan predicts the bytes on disk", async () => {
  const { plan, output } = await runStage(await openTiny("olmoe"), { method: "quantize", bits: 3 });
  expect(storedBytes(plan.layout)).toBe(output.bytes);
});

test("quantizing stores other FP32 tensors in 16 bits, and pruning leaves their dtype", async () => {
  const dtypeAfter = async (model, stage) => {
    const { layout } = (await runStage(await openTiny(model), stage)).output;
    return layout.entry(layout.architecture.embedding).dtype;
  };
  expect(await dtypeAfter("gpt2", { method: "quantize" })).toBe("F16");
  expect(await dtypeAfter("olmoe", { method: "quantize" })).toBe("BF16");
  expect(await dtypeAfter("gpt2", { method: "evo-esap", search: "uniform" })).toBe("F32");
});

test.each([
  { method: "quantize", bits: 2, symmetric: true },
  { method: "quantize", bits: 8, groupSize: 500, symmetric: false },
  { method: "lr-qat", bits: 2, steps: 2 },
])(
  "zero, constant, tiny and huge weights stay finite, and an extra head stays (%j)",
  async (stage) => {
    const { output } = await runStage(await openTiny("llama-awkward"), stage);
    await inSession((session) => verifyWeights(session, output));
    expect((await valuesOf(output.tensor("mtp.0.weight")))[0]).toBeCloseTo(1e5, -3);
  },
);

test("a tensor of the wrong shape is refused by its name, offloaded or whole", async () => {
  const checkpoint = await openTiny("gpt2-misshapen");
  for (const during of [inSession, inOffloadedSession]) {
    const refusal = await during((session) => verifyWeights(session, checkpoint)).catch(
      (error) => error,
    );
    expect(refusal).toBeInstanceOf(InputError);
    expect(refusal.message).toMatch(/do not match config\.json.*wpe/);
  }
});

test("a config keeps the numbers that JavaScript would write otherwise, and text that looks like them", () => {
  const text =
    '{\n  "a": 0.0,\n  "b": [\n    1e6,\n    -Infinity\n  ],\n  "c": "1.0 \\" NaN",\n  "d": 0.5,\n  "e": 2\n}\n';
  const fields = parseConfig(text, "config.json");
  expect(configText(fields)).toBe(text);
  const config = new ModelConfig({ ...fields, model_type: "gpt2" });
  expect([config.number("a", 1), fields.c]).toEqual([0, '1.0 " NaN']);
});

test("a weight of several chunks is quantized, stored and decoded as one of a single chunk would be", async () => {
  const parent = await openTiny("llama-huge-matrix");
  const { output } = await runStage(parent, { method: "quantize", bits: 3, symmetric: false });
  const { weight } = parent.layout.architecture.blocks[0].mlp.down;
  const grid = output.layout.gridOf(weight);
  expect(chunkSpans(grid.shape).length).toBeGreaterThan(1);
  const matrix = parent.tensor(weight).cast("F32");
  const ranges = grid.ranges(matrix);
  const whole = grid.dequantize(grid.codes(grid.scaled(matrix, ranges)), ranges);
  const byChunks = Tensor.concatenate(rowChunksOf(grid.shape, output.rows(weight)));
  expect(await valuesOf(whole.equal(byChunks).min())).toEqual([1]);
  const embedding = parent.layout.architecture.embedding;
  expect(await valuesOf(parent.tensor(embedding).equal(output.tensor(embedding)).min())).toEqual([
    1,
  ]);
});
