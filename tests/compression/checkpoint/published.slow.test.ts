/** Models that other tools quantized, against what each format's own library decodes. */
import { Checkpoint } from "../../../services/compression/checkpoint/checkpoint";
import { verifyWeights } from "../../../services/compression/checkpoint/verify-weights";
import { calibrationText, newFolder, readJson } from "../../support/fixtures";
import { copyOfModel, tinyModel } from "../../support/models";
import { expectServed } from "../../support/serving";
import {
  inOffloadedSession,
  inSession,
  isSame,
  judge,
  planStage,
  runStage,
} from "../../support/sidecar";
import { adapterFor } from "../../support/tuned";
import { loadAsUser, withReaders } from "../../support/user";

const integers = (num_bits, others) => ({ num_bits, type: "int", ...others });
const floats = (num_bits, others) => ({ num_bits, type: "float", ...others });
const GROUPS = { strategy: "group", group_size: 16 };

const CASES = [
  ["deepseek-mtp", "fp8"],
  ["family/gpt_oss", "mxfp4"],
  ["olmoe", "pack-quantized", integers(4, GROUPS)],
  ["olmoe", "pack-quantized", integers(4, { ...GROUPS, symmetric: false, actorder: "group" })],
  ["llama", "pack-quantized", integers(8, { strategy: "channel" })],
  ["llama", "int-quantized", integers(8, { strategy: "channel" })],
  ["olmoe", "float-quantized", floats(8, { strategy: "block", block_structure: [16, 16] })],
  [
    "olmoe",
    "nvfp4-pack-quantized",
    floats(4, { strategy: "tensor_group", group_size: 16, scale_dtype: "torch.float8_e4m3fn" }),
  ],
].map(([model, format, weights]) => ({ model, format, weights }));

let folders;
const opened = (at) =>
  Promise.all([folders[at].published, folders[at].decoded].map((path) => Checkpoint.open(path)));

beforeAll(async () => {
  folders = CASES.map(() => ({ published: newFolder(), decoded: newFolder() }));
  const requests = CASES.map((one, at) => ({
    ...one,
    ...folders[at],
    source: tinyModel(one.model),
  }));
  await withReaders("make_published.py", requests);
});

test.each(CASES.map((one, at) => ({ ...one, at })))(
  "$model as $format has the weights that its library decodes",
  async ({ at }) => {
    const [published, decoded] = await opened(at);
    expect(published.layout.entries).toEqual(decoded.layout.entries);
    expect(published.bytes).toBeLessThan(decoded.bytes);
    const gaps = await inSession(async (session) => {
      await verifyWeights(session, published);
      const gapOf = ([name]) => {
        const [ours, theirs] = [published, decoded].map((one) => one.tensor(name).cast("F32"));
        return ours.sub(theirs).abs().max().div(theirs.abs().max().add(1e-9));
      };
      return session.fetch([...decoded.layout.entries].map(gapOf));
    });
    // compressed-tensors multiplies in 16 bits, and so may differ in the last of them.
    const tolerance = CASES[at].weights ? 2 ** -7 : 0;
    expect(Math.max(...gaps.map(({ values }) => values[0]))).toBeLessThanOrEqual(tolerance);
  },
);

test("a job on FP8 or MXFP4 weights gives what it gives on a decoded copy", async () => {
  const requests = [];
  for (const at of [0, 1]) {
    const [published, decoded] = await opened(at);
    for (const during of [inSession, inOffloadedSession])
      expect((await judge(decoded, published, during)).kl).toBeLessThan(1e-9);
    await expectServed([published]);
    const stage = { method: "quantize", rounding: "gptq" };
    const result = await runStage(published, stage);
    expect(isSame(result, await runStage(decoded, stage))).toBe(true);

    const tuned = await runStage(published, { method: "finetune", steps: 1, batch: 1, rank: 2 });
    for (const { output } of [result, tuned]) {
      expect(readJson(output.path, "config.json").quantization_config).toBeUndefined();
      const { kl } = await judge(published, output);
      const text = { text: calibrationText(), samples: 8, length: 32 };
      requests.push({ folder: output.path, parent: decoded.path, ...text, kl });
    }
  }
  for (const [at, loaded] of (await loadAsUser(requests)).entries()) {
    expect(loaded.missing).toEqual([]);
    expect(loaded.kl).toBeCloseTo(requests[at].kl, 5);
  }
});

test("the prediction head of an FP8 model is kept, unless pruning changes a size that it shares", async () => {
  const [published] = await opened(0);
  const headOf = ({ layout }) =>
    [...layout.entries.keys()].filter((name) => /\.3\.self/.test(name));
  const pruning = { method: "evo-esap", generations: 1 };
  const uneven = await runStage(published, { ...pruning, sparsity: 0.375 });
  expect(headOf(uneven.output)).toEqual(headOf(published));
  expect(readJson(uneven.output.path, "config.json").num_nextn_predict_layers).toBe(1);
  expect(headOf(await planStage(published, { ...pruning, search: "uniform" }))).toEqual([]);
});

test("an adapter cannot lie on such files", async () => {
  const [published, decoded] = await opened(0);
  const stage = { method: "lora-quant", adapter: await adapterFor(decoded) };
  await expect(runStage(published, stage)).rejects.toThrow(/Another tool quantized the base/);
});

test.each([
  [{ quant_method: "bitnet" }, /cannot decode \(quant_method is "bitnet"\).*fp8, mxfp4/],
  [{ quant_method: "compressed-tensors", transform_config: { r1: {} } }, /rotated/],
])("%j is refused", async (config, reason) => {
  const folder = copyOfModel("llama", { quantization_config: config });
  await expect(Checkpoint.open(folder)).rejects.toThrow(reason);
});
