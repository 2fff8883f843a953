/** From the link that `up` prints to a checkpoint on disk, in Chromium. */
import { execFileSync } from "node:child_process";
import { readdirSync, readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { parse } from "yaml";
import {
  accessibilityFindings,
  button,
  chart,
  labelled,
  link,
  pick,
  seen,
  useBrowser,
} from "../support/browser";
import { eventually } from "../support/cli";
import { newProject } from "../support/cluster";
import { calibrationText, fileWith, newFolder } from "../support/fixtures";
import { copyOfModel } from "../support/models";
import {
  finished,
  platform,
  pulled,
  sharedClient,
  submit,
  uploaded,
  usePlatform,
} from "../support/platform";
import { endlessRecipe } from "../support/recipes";

usePlatform();

const open = useBrowser();
const jobIdOf = (page) => /jobs\/(\w+)$/.exec(page.url())[1];
const shownCode = (page, name) => page.getByRole("group", { name, exact: true }).innerText();
const dotsIn = (figure) => figure.locator("circle").count();

test("a job goes from the form, past a growing chart, to a downloaded checkpoint", async () => {
  const { page, complaints } = await open(platform.dashboard);
  await link(page.getByRole("navigation"), "New job").click();
  expect(page.url()).not.toContain("key=");

  const model = copyOfModel("olmoe");
  writeFileSync(join(model, "pytorch_model.bin"), "a pickle");
  await pick(page, "Upload a folder: Model", model);
  await pick(page, "Upload a file: Calibration text", calibrationText());
  await labelled(page.getByRole("group", { name: "Data for calibration" }), "Tokens in each").fill(
    "32",
  );
  await page.getByRole("button", { name: "Prune and tune" }).click();
  const search = page.getByRole("group", { name: "1. evo-esap" });
  await labelled(search, "search").selectOption("paper");
  await search.getByText("more options").click();
  await labelled(search, "generations").fill("12");
  await labelled(page, "steps").fill("250");
  await labelled(page, "Name").fill("From the form");
  await labelled(page, "Prompt 1").fill("Call me");

  const expected = page.getByRole("region", { name: "Expected result" });
  await expected.locator("[aria-busy=false]").getByText("lr-qat").waitFor();
  const plannedSize = await expected.getByRole("definition").first().innerText();
  const shownRecipe = parse(await shownCode(page, "The same job as a recipe"));
  expect(await accessibilityFindings(page)).toEqual([]);
  await button(page, "Submit the job").click();

  const loss = chart(page, "Training loss").locator("[aria-label=line] path").first();
  const segments = async () => (await loss.getAttribute("d")).split("L").length;
  const early = await segments();
  await eventually(async () => (await segments()) > early, 30_000);
  expect(early).toBeLessThan(250);

  const download = page.waitForEvent("download", { timeout: 120_000 });
  await page.getByRole("link", { name: /^Download/ }).click({ timeout: 120_000 });
  const job = await sharedClient.job(jobIdOf(page));
  expect(job.recipe).toEqual((await sharedClient.plan(shownRecipe)).recipe);
  expect(job.recipe.stages).toMatchObject([{ generations: 12 }, { steps: 250 }]);
  const { files } = await sharedClient.artifact(job.recipe.model.replace("artifact:", ""));
  expect(files.map(({ path }) => path)).not.toContain("pytorch_model.bin");
  const actualSize = await page.getByRole("definition").first().innerText();
  expect(parseFloat(plannedSize) / parseFloat(actualSize)).toBeCloseTo(1, 1);

  const unpacked = newFolder();
  const unzip = ["-m", "zipfile", "-e", await (await download).path(), unpacked];
  execFileSync("python3", unzip);
  const contentsOf = (folder) =>
    readdirSync(folder)
      .filter((name) => name !== ".espalier-pulled")
      .map((name) => [name, readFileSync(join(folder, name), "base64")]);
  expect(contentsOf(join(unpacked, "From-the-form"))).toEqual(
    contentsOf(await pulled(job.checkpoint)),
  );
  expect(await shownCode(page, "Load it in Python")).toContain(
    '"From-the-form", trust_remote_code=True',
  );

  async function shown() {
    await seen(page, "The job succeeded.");
    await seen(chart(page, "Continuations"), "Call me");
    return {
      charts: await page.getByRole("figure").getByRole("heading").allInnerTexts(),
      generations: (await dotsIn(chart(page, "Fitness by generation"))) / 2,
      removed: await dotsIn(chart(page, "Importance of experts")),
      steps: await segments(),
      log: await shownCode(page, "Lines"),
    };
  }
  const live = await shown();
  expect(live).toMatchObject({
    charts: [
      "Fitness by generation",
      "Allocation by layer",
      "Importance of experts",
      "Training loss",
      "Where the bytes are",
      "Continuations",
      "Angle of the residual stream",
      "Norm of the residual stream",
    ],
    generations: 13,
    removed: job.report.stages[0].details.allocation.reduce((a, b) => a + b),
    steps: 250,
  });
  await page.reload();
  expect(await shown()).toEqual(live);

  await button(chart(page, "Training loss"), "Values").click();
  await seen(page, "Show more of the 250 rows");
  expect(await accessibilityFindings(page)).toEqual([]);
  expect(complaints).toEqual([]);
});

test("a job is cancelled, retried, and cloned with an edit that curl submits alike", async () => {
  const client = await newProject(sharedClient, "submit");
  const name = `it's "$(endless)" \`too\``;
  const first = await submit({ ...endlessRecipe("gpt2"), name }, client);
  const { page, complaints } = await open(`${client.url}/#key=${client.secret}`);

  await seen(page, /\d+% · .* left/);
  await button(page, "Cancel").click();
  await button(page, "Keep it").click();
  expect((await client.job(first.id)).status).toBe("running");
  await button(page, "Cancel").click();
  expect(await accessibilityFindings(page)).toEqual([]);
  await button(page, "Cancel the job").click();
  await button(page, "Retry").click();
  await seen(page, "Timeline");
  const second = await client.cancel(jobIdOf(page));
  expect(second.id).not.toBe(first.id);
  expect(second.recipe).toEqual(first.recipe);

  await link(page, "Clone").click();
  await labelled(page, "steps").fill("2");
  await page.reload();
  expect(await labelled(page, "steps").inputValue()).toBe("2");
  const curl = await shownCode(page, "The same job with curl");
  await labelled(page, "steps").press("Enter");
  await seen(page, "The job succeeded.");

  const env = { PATH: process.env.PATH, ESPALIER_TOKEN: client.secret };
  const byCurl = await finished(
    JSON.parse(execFileSync("sh", ["-c", curl], { env, stdio: "pipe" })),
    client,
  );
  const { recipe } = await client.job(jobIdOf(page));
  expect(recipe).toEqual(byCurl.recipe);
  expect(recipe).toMatchObject({ name, stages: [{ steps: 2, ranges: "minmax" }] });
  // The learning rate follows the new number of training steps, and is not copied from the first job.
  expect(recipe.stages[0].rate).toBeGreaterThan(first.recipe.stages[0].rate);
  expect(complaints).toEqual([]);
});

test("each mistake is shown beside its field, and no job is made", async () => {
  const client = await newProject(sharedClient, "submit");
  const { model, data } = await uploaded(endlessRecipe("gpt2"), client);
  const { page, go } = await open(`${client.url}/#key=${client.secret}`);
  await go("/new");
  async function expectError(field, message) {
    const about = page.locator(`[id="${await field.getAttribute("aria-describedby")}"]`);
    await about.getByText(message).waitFor({ timeout: 10_000 });
    expect(await field.getAttribute("aria-invalid")).toBe("true");
  }
  const [modelField, text] = [labelled(page, "Model"), labelled(page, "Calibration text")];

  await button(page, "Submit the job").click();
  await expectError(modelField, /empty|required|character/i);
  expect(await modelField.evaluate((input) => input.matches(":focus"))).toBe(true);
  await pick(page, "Upload a folder: Model", join(fileWith("notes.txt", "x"), ".."));
  await expectError(modelField, /has no config\.json/);
  await modelField.fill(model);

  await pick(page, "Upload a file: Calibration text", fileWith("a.jsonl", '{"text": "a"}\n{'));
  await expectError(text, /line 2/);
  await text.fill(data.calibration.source);

  await page.getByRole("button", { name: "4 bits, tuned" }).click();
  await labelled(page, "bits").fill("9");
  await expectError(labelled(page, "bits"), /8/);
  await labelled(page, "bits").fill("8");
  const more = page.getByText("more options");
  await more.click();
  await labelled(page, "base").selectOption("fixed");
  await more.click();
  await expectError(labelled(page, "base"), /no bit for a fraction/);
  expect(await labelled(page, "base").isVisible()).toBe(true);
  expect(await accessibilityFindings(page)).toEqual([]);
  expect((await client.jobs()).items).toEqual([]);
});
