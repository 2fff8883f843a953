/** What only a GPU does: run in 16 bits, stay broken after a fault, and be there but unusable. */
import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { Checkpoint } from "../../services/compression/checkpoint/checkpoint";
import { TextGenerator } from "../../services/compression/inference/generate";
import { scoredTokens, Scorer } from "../../services/compression/inference/scorer";
import { range } from "../../services/compression/numbers";
import { SidecarLostError } from "../../services/compression/tensor/sidecar";
import { Tensor } from "../../services/compression/tensor/tensor";
import { SidecarLink } from "../../services/sidecar/link";
import { newFolder } from "../support/fixtures";
import {
  callsIn,
  ownSidecar,
  relativeGap,
  shimSettings,
  signed,
  watchedBy,
} from "../support/forms";
import { copyOfModel } from "../support/models";
import { judge, runStage, someSamples } from "../support/sidecar";
import { collect } from "../support/values";

const withHabit = (GPU_HABIT) => ({ ...watchedBy("gpu-habits"), GPU_HABIT });
const openInBfloat16 = (name) => Checkpoint.open(copyOfModel(name, { dtype: "bfloat16" }));

describe("in BF16", () => {
  const inBfloat16 = ownSidecar(async () => ({
    ...withHabit("bfloat16"),
    ...(await shimSettings()),
  }));

  test("logits are finer than BF16", () =>
    inBfloat16(async (session) => {
      const model = await (await openInBfloat16("llama")).load(session);
      const { logits } = scoredTokens;
      const weight = model.parameter("model.norm.weight");
      const metrics = {
        ofLogits: logits.sub(logits.cast("BF16")).abs().max(-1),
        ofWeight: logits
          .select(1, 0)
          .mul(0)
          .add(weight.sub(weight.cast("BF16")).abs().max()),
      };
      const scorer = await Scorer.open(session, undefined, await someSamples(session, 1, 8));
      const [{ ofLogits, ofWeight }] = await scorer.score(model, [[]], metrics);
      expect(ofWeight.perToken).toBe(0);
      expect(ofLogits.perToken).toBeGreaterThan(0);
    }));

  test("generating uses the CUDA kernels for attention and experts", async () => {
    const checkpoint = await openInBfloat16("olmoe");
    const callsFor = (count) =>
      callsIn(inBfloat16, async (session) => {
        await collect(
          (await TextGenerator.onLoaded(session, checkpoint)).continue(range(9), count),
        );
      });
    const [one, two] = [await callsFor(1), await callsFor(2)];
    expect(one["attention cuda"]).toBeGreaterThan(0);
    expect(two["experts cuda"] - one["experts cuda"]).toBe(3);
  });

  test.each(["BF16", "F16"])("those kernels read %s as their references do", (dtype) =>
    inBfloat16(async (session) => {
      const chosen = Tensor.of(
        [
          [0, 2],
          [3, 1],
        ],
        "I64",
      );
      const cases = {
        attention: [
          signed([2, 4, 1, 40], 1),
          signed([2, 2, 19, 40], 2),
          signed([2, 2, 19, 40], 3),
          0.2,
        ],
        experts: [
          signed([2, 37], 4),
          chosen,
          signed([2, 2], 5),
          signed([4, 18, 37], 6),
          signed([4, 37, 9], 7),
        ],
      };
      for (const [name, operands] of Object.entries(cases)) {
        const cast = (change) =>
          operands.map((one) => (one instanceof Tensor && one !== chosen ? change(one) : one));
        const actual = new Tensor(
          name,
          cast((one) => one.cast(dtype)),
        );
        const expected = new Tensor(
          `${name}Reference`,
          cast((one) => one.cast(dtype).cast("F32")),
        );
        expect(await relativeGap(session, actual, expected)).toBeLessThan(2 ** -8);
      }
    }),
  );
});

describe("in BF16, with PyTorch's ops", () => {
  const inBfloat16 = ownSidecar(() => withHabit("bfloat16"));

  test.each([
    { method: "quantize", rounding: "gptq", bits: 3 },
    { method: "lr-qat", bits: 3, steps: 3 },
    { method: "finetune", mode: "full", loss: "ce", steps: 3 },
    { method: "evo-esap", sparsity: 0.25 },
  ])("$method loses about what it does in FP32", async (spec) => {
    const parent = await openInBfloat16("olmoe");
    const results = [
      await runStage(parent, spec, { during: inBfloat16 }),
      await runStage(parent, spec),
    ];
    const [rough, exact] = await Promise.all(results.map(({ output }) => judge(parent, output)));
    expect(rough.kl / exact.kl).toBeGreaterThan(0.7);
    expect(rough.kl / exact.kl).toBeLessThan(1.4);
  });
});

describe("after a fault that the device does not get over", () => {
  const poisoned = ownSidecar(() => withHabit("poisoned"));

  test("the work can be tried again, in a new sidecar", async () => {
    const instance = () => poisoned(async ({ description }) => description.instance);
    const before = await instance();
    const failing = poisoned((session) => session.values(Tensor.zeros([2]).add(Tensor.zeros([3]))));
    await expect(failing).rejects.toThrow(SidecarLostError);
    expect(await instance()).not.toBe(before);
  });
});

test("a GPU that PyTorch cannot use stops the sidecar, which says what to do", async () => {
  const GPU_FILES = newFolder();
  writeFileSync(join(GPU_FILES, "nvidia0"), "");
  const link = await SidecarLink.create({
    ...withHabit("unusable"),
    GPU_FILES,
    CUDA_VISIBLE_DEVICES: "99",
  });
  link.onOutput = () => {};
  await expect(link.connect()).rejects.toThrow(
    /GPU that PyTorch cannot use.*CUDA_VISIBLE_DEVICES=""/,
  );
  await link.close();
});
