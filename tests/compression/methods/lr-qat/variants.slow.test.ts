import { lrQat } from "../../../../services/compression/methods/lr-qat";
import { Progress } from "../../../../services/compression/progress";
import { checkRecipe } from "../../../../services/compression/recipe/parse";
import { openTiny, weightsOf } from "../../../support/models";
import {
  inOffloadedSession,
  inSession,
  judge,
  keptSavepoints,
  runStage,
} from "../../../support/sidecar";
const tune = async (model, options, setting = undefined) =>
  runStage(await openTiny(model), { method: "lr-qat", ranges: "search", ...options }, setting);
const tunedWeights = async (...given) => weightsOf((await tune(...given)).output);

describe("block by block", () => {
  const spec = { method: "lr-qat", scope: "block", bits: 3, steps: 12, batch: 4, ranges: "search" };

  test.each(["gpt2", "olmoe", "family/nemotron_h"])(
    "on %s lowers each block's error and the model's KL, offloaded or not",
    async (name) => {
      const parent = await openTiny(name);
      const [start, tuned] = [
        await runStage(parent, { ...spec, steps: 0 }),
        await runStage(parent, spec),
      ];
      for (const { before, after } of tuned.details.blocks) expect(after).toBeLessThan(before);
      expect((await judge(parent, tuned.output)).kl).toBeLessThan(
        0.9 * (await judge(parent, start.output)).kl,
      );
      const offloaded = await runStage(parent, spec, { during: inOffloadedSession });
      expect(weightsOf(offloaded.output).equals(weightsOf(tuned.output))).toBe(true);
    },
  );

  test("goes on from the blocks that were saved, to the same weights", async () => {
    const savepoints = keptSavepoints();
    const { states } = savepoints;
    const parent = await openTiny("gpt2");
    const first = await runStage(parent, spec, { savepoints });
    states.delete([...states.keys()][1]);
    const steps = [];
    const progress = new Progress(({ figures }) => figures?.step && steps.push(figures.step));
    const second = await runStage(parent, spec, { savepoints, progress });
    expect(steps).toHaveLength(spec.steps);
    expect(weightsOf(second.output).equals(weightsOf(first.output))).toBe(true);
  });
});

describe("a start from GPTQ", () => {
  test.each(["model", "block"])(
    "with scope %s and no steps has GPTQ's very codes",
    async (scope) => {
      const gptq = await runStage(await openTiny("olmoe"), {
        method: "quantize",
        rounding: "gptq",
        sequential: true,
      });
      expect(
        (await tunedWeights("olmoe", { start: "gptq", ranges: "fit", steps: 0, scope })).equals(
          weightsOf(gptq.output),
        ),
      ).toBe(true);
    },
  );

  test("is the default, except where its Hessians would dwarf the model", async () => {
    const startOf = async (name) => {
      const [options] = (await checkRecipe({ model: "m", stages: [{ method: "lr-qat" }] })).stages;
      return lrQat.plan((await openTiny(name)).layout, options).options.start;
    };
    expect([await startOf("llama"), await startOf("llama-wide")]).toEqual(["gptq", "nearest"]);
  });

  test("ends lower than a start from the nearest codes", async () => {
    const lossFrom = async (start) =>
      (await tune("gpt2", { start, bits: 3, steps: 8 })).details.validationLoss.after;
    expect(await lossFrom("gptq")).toBeLessThan(await lossFrom("nearest"));
  });
});

describe("the precision of training", () => {
  const short = { bits: 3, steps: 8, ranges: "minmax" };

  test("in BF16 gains as much as in FP32, and gives the same weights again", async () => {
    const exact = await tune("gpt2-wide", { ...short, precision: "float32" });
    const rough = await tune("gpt2-wide", { ...short, precision: "bfloat16" });
    const gainOf = ({ details: { validationLoss } }) =>
      validationLoss.before - validationLoss.after;
    expect(rough.details.losses[0]).not.toBe(exact.details.losses[0]);
    expect(gainOf(exact)).toBeGreaterThan(0);
    expect(gainOf(rough)).toBeGreaterThan(0.9 * gainOf(exact));
    const again = await tunedWeights("gpt2-wide", {
      ...short,
      precision: "bfloat16",
      checkpointing: false,
    });
    expect(again.equals(weightsOf(rough.output))).toBe(true);
  });

  test("is BF16 by default only where that is faster, and its noise is small beside the loss", async () => {
    const isFaster = await inSession(async ({ description }) => description.isFasterInBfloat16);
    const chosen = async (model, bits) =>
      (await tune(model, { ...short, steps: 1, bits })).details.precision;
    expect(await chosen("gpt2-wide", 3)).toBe(isFaster ? "bfloat16" : "float32");
    expect(await chosen("gpt2-wide", 8)).toBe("float32");
    expect(await chosen("gpt2", 3)).toBe("float32");
  });

  test("can be BF16 for experts too", async () => {
    const { details } = await tune("olmoe", { ...short, precision: "bfloat16" });
    expect(details.validationLoss.after).toBeLessThan(details.validationLoss.before);
  });
});
