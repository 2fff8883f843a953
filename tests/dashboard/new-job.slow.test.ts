/** The form for a new job, in Chromium: drafts, uploads, refusals and the keyboard. */
import { join } from "node:path";
import { parse } from "yaml";
import {
  accessibilityFindings,
  button,
  expectFocusOn,
  labelled,
  link,
  PHONE,
  pick,
  press,
  seen,
  useBrowser,
} from "../support/browser";
import { eventually } from "../support/cli";
import { newProject } from "../support/cluster";
import { fileWith } from "../support/fixtures";
import { finished, sharedClient, uploaded, usePlatform } from "../support/platform";
import { startProxy } from "../support/proxy";
import { tinyRecipe } from "../support/recipes";

usePlatform();

const open = useBrowser();
let client, recipe;

beforeAll(async () => {
  client = await newProject(sharedClient);
  recipe = await uploaded(tinyRecipe("gpt2", []), client);
});

async function newForm(options, { url, secret } = client) {
  const opened = await open(`${url}/#key=${secret}`, options);
  await seen(opened.page, "Sign out");
  await opened.go("/new");
  return opened;
}
const stage = (page, name) => page.getByRole("group", { name, exact: true });
const heading = (page, name) => page.getByRole("heading", { name, exact: true });
const shownRecipe = async (page) =>
  parse(await stage(page, "The same job as a recipe").innerText());
const expected = (page) => page.getByRole("region", { name: "Expected result" });
const planned = (page) =>
  expected(page).locator("[aria-busy=false]").getByRole("term").first().waitFor();
const jobCount = async () => (await client.jobs({ count: true })).place.total;

test("a form starts with no stage, takes units and commas, and explains an export", async () => {
  const { page } = await newForm();
  await labelled(page, "Model").fill(recipe.model);
  await labelled(page, "Model").press("Enter");
  await planned(page);
  expect([await jobCount(), (await shownRecipe(page)).stages]).toEqual([0, []]);

  await button(page, "Add ddp").click();
  await page.getByText("more options").click();
  await labelled(page, "units").fill("heads");
  await seen(page, /Any of .*heads/);
  await planned(page);
  expect((await shownRecipe(page)).stages).toEqual([{ method: "ddp", units: ["heads"] }]);
  await button(page, "Remove").click();

  await page.getByRole("button", { name: "Make it fit" }).click();
  await labelled(page, "maxBytes").fill("3 parsecs");
  await seen(page, "Must be a size, such as 3 MB");
  await seen(expected(page), "Fix maxBytes of stage 1 (auto) first.");
  await labelled(page, "maxBytes").fill("3 MB");
  await planned(page);
  expect(await labelled(page, "Name").getAttribute("placeholder")).toBe("gpt2-auto-3MB");

  await page.getByRole("button", { name: "Prune a quarter" }).click();
  await button(page, "Replace the stages").click();
  await labelled(page, "gguf").check();
  await seen(expected(page), "This result cannot be exported as gguf.");
  const exports = page.getByRole("region", { name: "Exports" });
  await eventually(async () => (await exports.getByText("stage 1 (evo-esap)").count()) === 4);
  expect(await page.locator("main").innerText()).not.toContain("stages[");
  await button(page, "Submit the job").click();
  await expectFocusOn(labelled(page, "gguf"));
  expect(await accessibilityFindings(page)).toEqual([]);
  expect(await jobCount()).toBe(0);
});

test("by keyboard, the focus follows a stage that is added, moved or removed", async () => {
  const { page } = await newForm(PHONE);
  for (const [at, method] of ["evo-esap", "lr-qat", "finetune"].entries()) {
    await press(button(page, `Add ${method}`));
    await expectFocusOn(heading(page, `${at + 1}. ${method}`));
  }
  for (const from of [3, 2]) {
    await press(button(stage(page, `${from}. finetune`), "Move up"));
    await expectFocusOn(heading(page, `${from - 1}. finetune`));
  }
  for (const [removed, next] of [
    ["3. lr-qat", heading(page, "2. evo-esap")],
    ["1. finetune", heading(page, "1. evo-esap")],
    ["1. evo-esap", page.getByRole("button", { name: /^Add / }).first()],
  ]) {
    await press(button(stage(page, removed), "Remove"));
    await expectFocusOn(next);
  }
});

test("a draft outlasts a clone, a preset and a reload, but not its sign-in", async () => {
  const earlier = await client.cancel((await client.submit(recipe)).id);
  const { page, go } = await newForm();
  await labelled(page, "Name").fill("Mine");
  await button(page, "Add quantize").click();
  await labelled(page, "bits").fill("5");
  await press(page.getByRole("button", { name: "4 bits, tuned" }));
  await press(button(page, "Keep it"));
  await expectFocusOn(page.getByRole("button", { name: "4 bits, tuned" }));

  await go(`/new?from=${earlier.id}`);
  await heading(page, "Clone a job").waitFor();
  await labelled(page, "Name").fill("The clone");
  await link(page, "New job").click();
  await page.reload();
  expect(await shownRecipe(page)).toMatchObject({
    name: "Mine",
    stages: [{ method: "quantize", bits: 5 }],
  });
  await page.goBack();
  await heading(page, "Clone a job").waitFor();
  expect(await labelled(page, "Name").inputValue()).toBe("The clone");
  await button(page, "Start over").click();
  await button(page, "Discard it").click();
  expect(await labelled(page, "Name").inputValue()).toBe("");

  await go("/new");
  await button(page, "Sign out").click();
  expect(await page.evaluate("JSON.stringify(sessionStorage)")).not.toContain("Mine");
  await labelled(page, "API key").fill((await newProject(sharedClient, "read")).secret);
  await button(page, "Sign in").click();
  expect(await shownRecipe(page)).toEqual({ model: "", data: {}, stages: [] });
  expect(await page.getByRole("button", { name: /Upload|Submit/ }).count()).toBe(0);
});

test("an upload that fails blocks the job, and one that is stopped changes nothing", async () => {
  const { page } = await newForm();
  const before = await jobCount();
  await labelled(page, "Model").fill(recipe.model);
  await pick(page, "Upload a folder: Model", join(fileWith("notes.txt", "x"), ".."));
  await seen(page, /has no config\.json/);
  await button(page, "Submit the job").click();
  await expectFocusOn(labelled(page, "Model"));
  await button(page, "Keep what the field holds").click();
  await planned(page);
  expect(await jobCount()).toBe(before);

  const lastRequest = new Promise((resolve) => void page.route("**/v1/artifacts", resolve));
  await pick(page, "Upload a file: Calibration text", fileWith("late.txt", "Late text."));
  const held = await lastRequest;
  await button(page, "Stop the upload: Calibration text").click();
  await labelled(page, "Calibration text").fill(recipe.data.calibration.source);
  await held.continue();
  await planned(page);

  await button(page, "Submit the job").dblclick();
  await seen(page, "Timeline");
  const [job] = (await client.jobs()).items;
  expect(job.request.data).toEqual({ calibration: { source: recipe.data.calibration.source } });
  expect(await jobCount()).toBe(before + 1);
  await finished(await client.cancel(job.id), client);
});

test("a lost gateway is told of, and forgotten once it is back", async () => {
  const proxy = await startProxy(client.url);
  try {
    const { page } = await newForm({}, { url: proxy.url, secret: client.secret });
    await page.route(/v1\/blobs/, (route) => {
      proxy.cut();
      return route.continue();
    });
    await pick(page, "Upload a file: Calibration text", fileWith("cut.txt", "Cut off."));
    await seen(page, "The connection is slow or lost");
    await button(page, "Stop the upload: Calibration text").click();
    await labelled(page, "Model").fill(recipe.model);
    await button(page, "Submit the job").click();
    await seen(expected(page), "Cannot reach the gateway");
    proxy.mend();
    await planned(page);
    await seen(page, "The gateway is back. Submit the job again.");
    expect(await page.getByRole("alert").count()).toBe(0);
  } finally {
    proxy.close();
  }
});
