/** auto as jobs. How far a race gets depends on the machine, so these hold for any winner. */
import { statSync } from "node:fs";
import { join } from "node:path";
import { eventually, runCli } from "../../support/cli";
import { newFolder, readJson } from "../../support/fixtures";
import { tinyModel } from "../../support/models";
import {
  gateway,
  runJob,
  sharedClient,
  submit,
  usePlatform,
  weightsHash,
} from "../../support/platform";
import { tinyRecipe } from "../../support/recipes";

usePlatform();

const auto = (options) => ({ method: "auto", minutes: 0.1, ...options });

test("it keeps to the bytes, beats RTN, and its recipe gives the same weights", async () => {
  const plain = await runJob(
    tinyRecipe("olmoe", [{ method: "quantize", bits: 3, rounding: "nearest", symmetric: true }]),
  );
  const maxBytes = plain.report.result.bytes;
  const given = tinyRecipe("olmoe", [auto({ maxBytes, minutes: 0.25 })]);
  const job = await runJob(given);
  const { result, stages } = job.report;
  const { recipe } = stages[0].details;
  expect(result.bytes).toBeLessThanOrEqual(maxBytes);
  expect(result.kl).toBeLessThan(0.5 * plain.report.result.kl);
  const progress = job.events.map((event) => event.progress);
  expect(progress).toEqual(progress.toSorted((a, b) => a - b));

  const { items } = await sharedClient.artifacts({ search: "tried" });
  expect(items).toEqual([]);

  const data = { ...given.data };
  for (const [role, { samples }] of Object.entries(recipe.data))
    data[role] = { ...given.data.calibration, samples };
  const again = await runJob({ ...given, data, stages: recipe.stages });
  expect(await weightsHash(again)).toBe(await weightsHash(job));
});

test("a cancelled search leaves none of its trials", async () => {
  const intermediates = async () => (await sharedClient.artifacts({ kind: "intermediate" })).items;
  const { id } = await submit(tinyRecipe("gpt2", [auto({ minutes: 5 })]));
  await eventually(async () => (await intermediates()).length > 0);
  await sharedClient.cancel(id);
  await eventually(async () => (await intermediates()).length === 0);
  expect((await sharedClient.job(id)).status).toBe("cancelled");
});

test("compress needs no recipe and no data, and its GGUF file keeps to the size", async () => {
  const out = join(newFolder(), "out");
  const compress = (size) =>
    runCli(
      [
        "compress",
        tinyModel("gpt2"),
        "--size",
        size,
        "--minutes",
        "0.1",
        "--runtime",
        "llama.cpp",
        "--floor",
        "maxKl=10",
        "--out",
        out,
      ],
      gateway,
    );
  expect(await compress("1kB")).toMatchObject({
    code: 2,
    stderr: expect.stringMatching(/smallest possible size is \d+/),
  });
  expect(await compress("much")).toMatchObject({
    code: 2,
    stderr: expect.stringContaining("such as 4GB"),
  });
  expect(await compress("200kB")).toMatchObject({
    code: 0,
    stdout: expect.stringMatching(
      /What was done: Chose [^]*It fits: [\d.]+ of 200 kB[^]*llama-cli -m/,
    ),
  });
  expect(readJson(out, "recipe.json").floor).toEqual({ maxKl: 10 });
  for (const file of ["model.safetensors", "exports/gguf/model.gguf"])
    expect(statSync(join(out, file)).size).toBeLessThanOrEqual(200_000);
});
