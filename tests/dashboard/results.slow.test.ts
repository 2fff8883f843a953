/** What the pages say of finished jobs, in Chromium. */
import { readFileSync } from "node:fs";
import { join } from "node:path";
import {
  accessibilityFindings,
  button,
  chart,
  link,
  PHONE,
  seen,
  useBrowser,
} from "../support/browser";
import { newProject } from "../support/cluster";
import { fileWith } from "../support/fixtures";
import { finished, pulled, runJob, sharedClient, submit, usePlatform } from "../support/platform";
import { tinyRecipe } from "../support/recipes";
import { withReaders } from "../support/user";

usePlatform();

const open = useBrowser();
const region = (page, name) => page.getByRole("region", { name });
const code = (scope, name) => scope.getByRole("group", { name, exact: true }).innerText();
const overflowOf = (page) => page.evaluate("document.documentElement.scrollWidth - innerWidth");
let client;

async function visit(path, options) {
  const { page, go, complaints } = await open(`${client.url}/#key=${client.secret}`, options);
  await go(path);
  return { page, go, complaints };
}

/** Runs the Python in a job's model card, and gives the class of each model that it loads. */
async function loadedByCard({ checkpoint }) {
  const folder = await pulled(checkpoint, client);
  const card = readFileSync(join(folder, "README.md"), "utf8").replaceAll(
    "path/to/this/folder",
    folder,
  );
  const snippets = [...card.matchAll(/```python\n([^`]+)```/g)].map(([, code]) => ({
    folder,
    code,
  }));
  return withReaders("run_snippets.py", snippets);
}

beforeEach(async () => {
  client = await newProject(sharedClient);
});

test("a job that made a model fit says first what it chose, and how to run its export", async () => {
  const stages = [{ method: "auto", maxBytes: "200 kB", minutes: 0.05, runtime: "llama.cpp" }];
  const job = await runJob(tinyRecipe("family/olmoe", stages, { name: "fit" }), client);
  const [{ summary, details }] = job.report.stages;
  expect(summary).toMatch(
    new RegExp(`^Chose ${details.winner.stages[0].method}.* It fits: [\\d.]+ of 200 kB`),
  );
  expect(summary).not.toMatch(/undefined|NaN/);
  const card = readFileSync(join(await pulled(job.checkpoint, client), "README.md"), "utf8");
  expect(card).toContain(`**What was done.** ${summary}`);
  expect(card.indexOf("llama-cli -m")).toBeLessThan(card.indexOf("| Weights"));

  const { page, go, complaints } = await visit(`/jobs/${job.id}`, PHONE);
  await seen(page.locator("main section").first(), summary);
  const gguf = region(page, /^Export: gguf, [\d.]+ kB$/);
  expect(await code(gguf, "Run it with llama.cpp")).toContain(
    "llama-cli -m fit-as-gguf/model.gguf",
  );
  expect(await link(gguf, "Download gguf").getAttribute("href")).toContain(
    job.report.exports[0].artifact,
  );

  const trials = chart(page, "Trials");
  const chosen = trials.getByRole("row").filter({ hasText: "chosen" });
  expect(await chosen.innerText()).toContain(details.winner.kl.toPrecision(4));
  expect(
    await trials.locator(".scrolling").evaluate((box) => box.scrollWidth - box.clientWidth),
  ).toBe(0);
  await page.getByText("Details of stage 1, auto").click();
  await seen(region(page, "Details and report"), "runnersUp");
  expect([await overflowOf(page), await accessibilityFindings(page)]).toEqual([0, []]);

  await go("/artifacts");
  await seen(page, /kB \+ [\d.]+ kB of exports/);
  await link(page, "fit").click();
  await link(region(page, "Lineage"), "fit, as gguf").click();
  await link(region(page, "Lineage"), "fit").waitFor();
  expect(complaints).toEqual([]);
});

test("uniql shows each pruning rate, and its drift with the rotation undone", async () => {
  const stages = [{ method: "uniql", bits: 8, groupSize: 32, steps: 0, rotate: true }];
  const job = await runJob(tinyRecipe("family/llama", stages), client);
  expect(Math.max(...job.report.residualStream.map(({ angle }) => angle))).toBeLessThan(5);
  const { page } = await visit(`/jobs/${job.id}`);
  await seen(page, "The unpruned model");
  const rates = region(page, "At each pruning rate").locator("tbody td:first-child");
  expect(await rates.allInnerTexts()).toEqual(["0", "0.15", "0.25", "0.35"]);
  expect(await code(page, "Load it at a pruning rate of 0.15")).toContain("pruning_rate=0.15");
  expect(await loadedByCard(job)).toHaveLength(2);
});

test("a failed result is marked everywhere, compared apart, accepted, and outlives its job", async () => {
  const run = (rest) => submit(tinyRecipe("family/llama", [{ method: "quantize" }], rest), client);
  const sound = await finished(
    await run({ name: "sound", exports: ["transformers", "compressed-tensors"] }),
    client,
  );
  expect(await loadedByCard(sound)).toHaveLength(3);
  const data = { evaluation: fileWith("short.txt", "Call me Ishmael.") };
  const failed = await finished(await run({ name: "strict", data, floor: { maxKl: 0 } }), client);
  const { page, go } = await visit("/jobs");
  await seen(page.getByRole("row", { name: /^strict/ }), "below its floor");

  await go("/compare");
  await seen(page.getByRole("row", { name: /^strict/ }), "below its floor");
  expect(await page.getByRole("heading", { name: /^Measured on/ }).count()).toBe(2);
  expect(await page.locator(".status.best").count()).toBe(0);
  expect(decodeURIComponent(page.url())).toContain(`model=${sound.recipe.model}`);

  await go(`/jobs/${failed.id}`);
  await seen(page, /only \d+ tokens, which is too little text/);
  await button(page, "Accept it anyway").waitFor();
  expect(await page.getByRole("link", { name: /^Download/ }).count()).toBe(0);
  await button(page, "Accept it anyway").click();
  await page.getByRole("link", { name: /^Download/ }).waitFor();

  const model = `artifact:${failed.checkpoint}`;
  const next = await runJob({ ...tinyRecipe("gpt2", [], { name: "next" }), model }, client);
  await client.deleteJob(sound.id);
  await page.reload();
  await button(page, "Delete").click();
  await seen(page, "Its result is used by the job next.");
  await button(page, "Delete the job").click();
  await page.waitForURL(/#\/jobs$/);
  await go(`/artifacts/${next.checkpoint}`);
  await link(region(page, "Lineage"), "llama").waitFor();
  await go(`/compare?b=${failed.id}`);
  await seen(page, `The job ${failed.id} in this link has been deleted`);
});
