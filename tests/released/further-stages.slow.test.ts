/** Released files as the inputs of today's stages. */
import { Grid } from "../../services/compression/encodings/grid";
import { IntGrid } from "../../services/compression/encodings/kinds/int";
import { readFileSync } from "node:fs";
import { join } from "node:path";
import { Checkpoint } from "../../services/compression/checkpoint/checkpoint";
import { runStage } from "../support/sidecar";
import { evaluated, trainingSamples } from "./evaluated";
import { checkpointNamed, copyOf, jsonIn, near, released } from "./release";
import { FURTHER_STAGES } from "./requests";
import { weightsSummary } from "./weights-summary";

const open = (folder) => Checkpoint.open(copyOf(folder));

/** One of each encoding. checkpoints.test.ts plans the further stages of all. */
const SAMPLE = [
  "int3-asymmetric-gptq",
  "int-tied-embeddings",
  "fp8",
  "nvfp4-transposed",
  "lr-qat-activations",
  "pe-qat-one-threshold",
  "lora-transposed",
  "lora-on-int-experts",
  "lora-quant-on-int-experts",
  "delta-signs",
  "residual-experts",
  "residual-autoencoder",
  "merged-with-singles",
  "merged-then-int4",
  "merged-then-lora",
  "td-moe-fewer-cores",
  "tucker",
  "tucker-tt-then-int8",
  "skipping-aset",
  "uneven-heads",
];

// The release did not round integer scales to BF16. That moves some codes, which can tip a router.
beforeEach(() =>
  jest.spyOn(IntGrid.prototype, "storable").mockImplementation(Grid.prototype.storable),
);
afterEach(() => jest.restoreAllMocks());

test.each(SAMPLE.map(checkpointNamed))(
  "$name takes the further stage $further.stage, with the same result",
  async ({ folder, further }) => {
    const input = await open(folder);
    const samples = await trainingSamples();
    const { output } = await runStage(input, FURTHER_STAGES[further.stage], { samples });
    const { perplexity, kl } = await evaluated(input, output);
    expect(perplexity / further.perplexity).toBeCloseTo(1, 3);
    expect(Math.abs(kl - further.kl)).toBeLessThanOrEqual(0.02 * further.kl + 1e-7);
  },
);

test.each(["uneven-experts", "uneven-channels"])("the mask of %s applies again", async (name) => {
  const { original, folder } = checkpointNamed(name);
  expect(jsonIn(`masks/${name}`, "mask.json").format).toBe(1);
  const stage = { method: "evo-esap", mask: copyOf(`masks/${name}`) };
  const { output } = await runStage(await open(`models/${original}`), stage, { samples: [] });
  expect(weightsSummary(readFileSync(join(output.path, "model.safetensors")))).toEqual(
    near(weightsSummary(released.files(folder)["model.safetensors"])),
  );
});

test("a mask in format 2 is known as a record, which cannot be applied", async () => {
  expect(jsonIn("masks/uneven-heads", "mask.json").format).toBe(2);
  const stage = { method: "evo-esap", mask: copyOf("masks/uneven-heads") };
  await expect(runStage(await open("models/llama"), stage, { samples: [] })).rejects.toThrow(
    /record/,
  );
});

test("a finetune stage's adapter is packed as it was", async () => {
  const [stage] = jsonIn("checkpoints/lora-quant", "recipe.json").stages;
  const parent = await open("models/llama");
  const samples = await trainingSamples();
  const { output } = await runStage(
    parent,
    { ...stage, adapter: copyOf("adapters/lora") },
    { samples },
  );
  const { perplexity, kl } = jsonIn("checkpoints/lora-quant", "report.json").result;
  expect(await evaluated(parent, output)).toMatchObject(near({ perplexity, kl }));
});
