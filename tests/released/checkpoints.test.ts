/** Every released checkpoint opens, evaluates and exports as it did in its release. */
import { readdirSync, readFileSync } from "node:fs";
import { join } from "node:path";
import { Checkpoint } from "../../services/compression/checkpoint/checkpoint";
import { logitsAt } from "../../services/compression/evaluate/fingerprint";
import { EXPORTS } from "../../services/compression/exports";
import { Progress } from "../../services/compression/progress";
import { runPure } from "../../services/compression/tensor/program";
import { Tensor } from "../../services/compression/tensor/tensor";
import { newFolder } from "../support/fixtures";
import { inSession, valuesOf } from "../support/sidecar";
import { evaluated } from "./evaluated";
import { CHECKPOINTS, copyOf, jsonIn, near, planOf, recipeOn } from "./release";
import { FURTHER_STAGES } from "./requests";
import { isWeightFile, weightsSummary } from "./weights-summary";

/** The released names of the four export formats. */

test("they cover a stock config and checkpoint formats 1 to 5", () => {
  const formats = CHECKPOINTS.map(({ folder }) => jsonIn(folder, "config.json").espalier?.format);
  expect(new Set(formats)).toEqual(new Set([undefined, 1, 2, 3, 4, 5]));
});

describe.each(CHECKPOINTS)("$name", ({ name, folder, report, ...recorded }) => {
  let checkpoint;
  beforeAll(async () => {
    checkpoint = await Checkpoint.open(copyOf(folder));
  });

  const planWith = (stages) => planOf(recipeOn(folder, stages));

  test("gives its report's perplexity and logits", async () => {
    const evaluation = await evaluated(checkpoint, checkpoint);
    const { perplexity } = report.result;
    const fingerprint = await inSession((session) =>
      logitsAt(session, checkpoint, report.fingerprint.tokens),
    );
    expect({ ...evaluation, fingerprint }).toMatchObject(
      near({ perplexity, fingerprint: report.fingerprint }),
    );
  });

  test("keeps its size, and still allows its exports and further stages", async () => {
    const plan = await planWith([]);
    expect(plan.parent).toMatchObject({
      bytes: report.result.bytes,
      parameters: report.result.parameters,
    });
    const allowed = plan.exports.filter(({ isAllowed }) => isAllowed).map(({ format }) => format);
    // The changelog says that GGUF no longer takes grids that it held in FP32, and that
    // compressed-tensors no longer takes a fused module with two schemes.
    const withdrawn = { gguf: /^(fp8|nvfp4)/, "compressed-tensors": /^int-mixed-precision$/ };
    const isWithdrawn = (format) => withdrawn[format]?.test(name);
    const kept = Object.keys(recorded.exports).filter((format) => !isWithdrawn(format));
    expect(allowed).toEqual(expect.arrayContaining(kept));
    for (const [stage, parameters] of Object.entries(recorded.furtherParameters)) {
      expect((await planWith([FURTHER_STAGES[stage]])).result.parameters).toBe(parameters);
    }
  });

  for (const [format, summary] of Object.entries(recorded.exports)) {
    test(`exports the same tensors as ${format}`, async () => {
      const target = newFolder();
      await inSession((session) =>
        EXPORTS[format].write(session, checkpoint, target, new Progress()),
      );
      const file = readFileSync(join(target, readdirSync(target).find(isWeightFile)));
      expect(weightsSummary(file)).toEqual(near(summary));
    });
  }
});

test("residual blocks dequantize to the weights of their checkpoint", async () => {
  const folder = copyOf("residual-blocks/residual");
  const checkpoint = await Checkpoint.open(copyOf("checkpoints/residual"));
  const { format, blocks } = jsonIn("residual-blocks/residual", "residual-blocks.json");
  expect([format, blocks.length]).toEqual([1, 2]);
  for (const { file, weights } of blocks) {
    const [[weight, { shape, parts, decoder }]] = Object.entries(weights);
    const read = (part) => [part, new Tensor("read", [join(folder, file), `${weight}_${part}`])];
    const dequantized = runPure(decoder, Object.fromEntries(Object.keys(parts).map(read)));
    expect(await valuesOf(dequantized)).toEqual(
      await valuesOf(checkpoint.rows(weight)(0, shape[0])),
    );
  }
});
