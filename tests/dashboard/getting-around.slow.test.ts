/** The list of jobs, the playground, the workers, the API's example and signing in, in Chromium. */
import { execFileSync } from "node:child_process";
import { copyFileSync, readFileSync } from "node:fs";
import { join } from "node:path";
import {
  accessibilityFindings,
  button,
  expectFocusOn,
  labelled,
  link,
  PHONE,
  press,
  seen,
  useBrowser,
} from "../support/browser";
import { eventually } from "../support/cli";
import { newProject } from "../support/cluster";
import { heldOutText, newFolder } from "../support/fixtures";
import { tinyModel } from "../support/models";
import { sharedClient, submit, uploaded, usePlatform } from "../support/platform";
import { endlessRecipe, tinyRecipe } from "../support/recipes";

usePlatform();

const open = useBrowser();
const signedIn = ({ url, secret }, options) => open(`${url}/#key=${secret}`, options);
const topOf = async (locator) => Math.round((await locator.boundingBox()).y);

test("a long list is counted, paged, returned to, and retried once", async () => {
  const client = await newProject(sharedClient);
  const recipe = await uploaded(tinyRecipe("gpt2", []), client);
  const cancelled = async (name) => client.cancel((await client.submit({ ...recipe, name })).id);
  // The endless job keeps the worker from the others.
  const endless = await submit(endlessRecipe("gpt2"), client);
  try {
    for (let number = 1; number <= 51; number++) await cancelled(`job ${number}`);
    const { page, complaints } = await signedIn(client);
    const far = link(page, "job 20");
    await far.scrollIntoViewIfNeeded();
    const top = await topOf(far);
    await far.click();
    await seen(page, "Timeline");
    await cancelled("newer");
    await page.reload();
    await seen(page, "Timeline");
    await page.goBack();
    await expectFocusOn(far);
    expect(Math.abs((await topOf(far)) - top)).toBeLessThanOrEqual(1);

    await press(button(page, "Older"));
    await expectFocusOn(page.getByText("51 to 53 of 53 jobs"));
    await press(button(page, "Newer"));
    await expectFocusOn(page.getByText("1 to 50 of 53 jobs"));
    expect(await page.evaluate("scrollY")).toBe(0);
    expect(await accessibilityFindings(page)).toEqual([]);

    await page.getByRole("searchbox").fill("LR-QAT gpt2");
    await seen(page, /^1 job$/);
    await link(page, "gpt2-lr-qat-4bit-ranges-minmax-steps1000000").waitFor();
    await press(button(page, "Cancel"));
    await press(button(page, "Cancel the job"));
    await button(page, "Retry").waitFor();
    await expectFocusOn(page.locator("tbody .actions > :focus"));

    await button(page, "Retry").dblclick();
    await seen(page, "Timeline");
    await link(page, `job ${endless.id.slice(0, 8)}`).waitFor();
    const { items } = await client.jobs({ search: "lr-qat" });
    expect(items.map(({ retryOf }) => retryOf)).toEqual([endless.id, null]);
    expect(complaints).toEqual([]);
  } finally {
    for (const { id } of (await client.jobs({ search: "lr-qat" })).items) await client.cancel(id);
  }
});

test("the API's example runs as pasted, and the playground keeps its text and model", async () => {
  const client = await newProject(sharedClient);
  const { model } = await uploaded(tinyRecipe("gpt2", []), client);
  const { page, go } = await signedIn(client);
  await link(page, "API").click();
  await seen(page, "Download the result");
  const steps = await page.getByRole("group", { name: /^Step \d$/ }).allInnerTexts();

  await link(page, "Playground").click();
  await labelled(page, "Text to continue").fill("Call me");
  await labelled(page, "New tokens").fill("4");
  const folder = newFolder();
  copyFileSync(heldOutText(), join(folder, "text.txt"));
  // Tests reach no hub, so the model is uploaded as the example's second step says.
  const script = steps.join("\n").replace(/model=hf:.*/, 'model=$(upload model "$MODEL"/*)');
  const env = { PATH: process.env.PATH, ESPALIER_TOKEN: client.secret, MODEL: tinyModel("llama") };
  execFileSync("sh", ["-ec", script], { cwd: folder, env, stdio: "pipe" });
  expect(readFileSync(join(folder, "result.zip")).includes("model.safetensors")).toBe(true);

  await eventually(async () => (await labelled(page, "Model").locator("option").count()) > 1);
  expect(`artifact:${await labelled(page, "Model").inputValue()}`).toBe(model);
  const text = () => page.locator("pre").textContent();
  await button(page, "Continue").click();
  await seen(page, "It reached the limit.");
  const first = await text();

  // A request that is held can be stopped at a known point.
  await page.route("**/v1/completions", () => {}, { times: 1 });
  await button(page, "Continue").click();
  await button(page, "Stop").click();
  await seen(page, "Stopped.");
  expect(await text()).toBe(first);
  await button(page, "Continue").click();
  await seen(page, "It reached the limit.");
  const longer = await text();
  expect([longer.startsWith(first), longer.length > first.length]).toEqual([true, true]);

  await go("/jobs");
  await page.goBack();
  expect(await labelled(page, "Text to continue").inputValue()).toBe("Call me");
  expect(`artifact:${await labelled(page, "Model").inputValue()}`).toBe(model);
  expect(await text()).toBe(longer);
  await button(page, "Write it again").click();
  await eventually(async () => (await text()) === first);
});

test("a revoked link signs nobody out, and a phone shows a reason to wait in full", async () => {
  const client = await newProject(sharedClient);
  const job = await client.cancel((await submit(tinyRecipe("gpt2", []), client)).id);
  const revoked = await client.createKey({ role: "read" });
  await client.revokeKey(revoked.id);
  const { page, go } = await signedIn(client, PHONE);
  await seen(page, "1 job");
  await go(`key=${revoked.secret}`);
  await seen(page, `it has been revoked. You are still signed in to ${client.project}.`);
  await button(page, "Dismiss").click();
  await page.reload();
  await seen(page, "1 job");

  const message = `${"The job needs more memory than any worker has. ".repeat(4)}Raise ESPALIER_MEMORY.`;
  const waiting = { ...job, status: "queued", waiting: { reason: "memory", message, place: 1 } };
  const answer = (items) => (route) => route.fulfill({ json: { items, next: null } });
  await page.route(/v1\/jobs\?.*queued/, answer([waiting]));
  await page.route("**/v1/workers", answer([]));
  await go("/workers");
  await seen(page, "espalier up --workers 1");
  await seen(page, message);
  const hiddenPixels = (one) =>
    [one, ...one.querySelectorAll("*")]
      .filter((part) => getComputedStyle(part).overflow !== "visible")
      .map((part) => part.scrollHeight - part.clientHeight + part.scrollWidth - part.clientWidth);
  expect(await page.getByRole("group", { name: "Queue" }).evaluate(hiddenPixels)).toEqual([0]);
  expect(await accessibilityFindings(page)).toEqual([]);
});
