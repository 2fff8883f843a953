/** What a user does on the pages, in Chromium. */
import {
  accessibilityFindings,
  button,
  chart,
  labelled,
  link,
  seen,
  useBrowser,
} from "../support/browser";
import { eventually } from "../support/cli";
import { newProject } from "../support/cluster";
import { sharedClient, submit, usePlatform } from "../support/platform";
import { startProxy } from "../support/proxy";
import { endlessRecipe } from "../support/recipes";
import { MARKUP, projectWithJobs } from "./project";

usePlatform();

const open = useBrowser();
let client, marked, small;

const signedIn = (options, { url, secret } = client) => open(`${url}/#key=${secret}`, options);
const rowNames = (page) => page.locator("tbody tr td:first-child > a").allInnerTexts();
const untilRows = (page, names) =>
  eventually(async () => String(await rowNames(page)) === String(names), 10_000);

beforeAll(async () => {
  ({ client, marked, small } = await projectWithJobs());
});

test("jobs are searched and filtered, and the address keeps the choice", async () => {
  const { page } = await signedIn();
  await untilRows(page, ["broken", "beaten", "small", MARKUP]);
  await page.getByRole("searchbox").pressSequentially("EN");
  await untilRows(page, ["broken", "beaten"]);
  await button(page, "failed").click();
  await page.reload();
  await untilRows(page, ["broken"]);
  await page.getByRole("searchbox").fill("%");
  await seen(page, "No job matches.");
});

test("Compare marks the best trade-offs, and shows how two recipes differ", async () => {
  const { page, go } = await signedIn();
  await go(`/compare?a=${small.id}&b=${marked.id}`);
  await untilRows(page, ["small", MARKUP, "beaten"]);
  expect(await page.locator("tbody td:last-child").allInnerTexts()).toEqual(["best", "best", ""]);
  expect(await page.locator("del").allInnerTexts()).toContainEqual(
    expect.stringMatching(/^− +bits: 2$/m),
  );
  expect(await page.locator("ins").allInnerTexts()).toContainEqual(
    expect.stringMatching(/^\+ +bits: 6$/m),
  );
});

test("an artifact's lineage leads to the model, and from there to what it went into", async () => {
  const { page, go } = await signedIn();
  await go(`/artifacts/${small.checkpoint}`);
  const lineage = page.getByRole("region", { name: "Lineage" });
  await link(lineage, "olmoe").click();
  await link(lineage, "beaten, after evo-esap").first().waitFor();
  await link(page, "Compress").click();
  expect(await labelled(page, "Model").inputValue()).toBe(small.recipe.model);
});

test("under a proxy's path, the pages load and a file downloads", async () => {
  const bypassing = [];
  function proxy(route) {
    const url = route.request().url();
    if (!url.includes("/tools/espalier/")) bypassing.push(url);
    return route.continue({ url: url.replace("/tools/espalier/", "/") });
  }
  const address = `${client.url}/tools/espalier/#key=${client.secret}`;
  const { page, complaints } = await open(address, { route: proxy });
  await link(page, "small").click();
  await link(page, "Files and lineage").click();
  const href = await link(page, "report.json").getAttribute("href");
  expect(href).toContain(`${client.url}/tools/espalier/v1/downloads/`);
  expect(await (await fetch(href.replace("/tools/espalier", ""))).json()).toEqual(small.report);
  expect([bypassing, complaints]).toEqual([[], []]);
});

test("the keyboard alone signs in, opens a job and changes the theme", async () => {
  const { page } = await open(`${client.url}/#/jobs?search=small`, { colorScheme: "light" });
  // React may draw the field after the page's load event, and earlier keys go nowhere.
  await labelled(page, "API key").and(page.locator(":focus")).waitFor();
  await page.keyboard.type("wrong\n");
  await seen(page, "does not know this key");
  expect(await accessibilityFindings(page)).toEqual([]);
  await page.keyboard.press("ControlOrMeta+a");
  await page.keyboard.type(`${client.secret}\n`);
  await untilRows(page, ["small"]);

  async function tabTo(target) {
    for (let presses = 0; !(await target.evaluate((one) => one.matches(":focus"))); presses++) {
      expect(presses).toBeLessThan(30);
      await page.keyboard.press("Tab");
    }
  }
  const background = () => page.evaluate("getComputedStyle(document.body).backgroundColor");
  const light = await background();
  await tabTo(labelled(page, "Theme"));
  await page.keyboard.type("D");
  await tabTo(link(page, "small"));
  await page.keyboard.press("Enter");
  await tabTo(button(chart(page, "Where the bytes are"), "Values"));
  await page.keyboard.press("Space");
  await page.getByRole("cell", { name: "Experts" }).waitFor();
  await page.reload();
  await seen(page, "Timeline");
  expect(await background()).not.toBe(light);
});

test("a reader of a new project sees empty pages and no actions, until the key is revoked", async () => {
  const reader = await sharedClient.createKey({ project: `${client.project}-new`, role: "read" });
  const { page, go } = await signedIn();
  await seen(page, "beaten");
  await go(`key=${reader.secret}`);
  await seen(page, "No jobs yet.");
  expect(page.url()).toMatch(/#\/jobs$/);
  expect(await link(page, "New job").count()).toBe(0);
  for (const [path, text] of [
    ["/compare", "Nothing to compare yet."],
    ["/artifacts", "No artifacts yet."],
    [`/jobs/${small.id}`, `There is no job ${small.id}`],
    ["/workers", "No job of this project"],
  ]) {
    await go(path);
    await seen(page, text);
  }
  await sharedClient.revokeKey(reader.id);
  await seen(page, "it has been revoked");
  expect(await page.evaluate("JSON.stringify(localStorage)")).not.toContain(reader.secret);
});

test("a cut line is shown, and once it is mended no event is missing or doubled", async () => {
  const [proxy, own] = [await startProxy(client.url), await newProject(sharedClient)];
  const job = await submit(endlessRecipe("gpt2"), own);
  try {
    const { page, go } = await signedIn({}, { url: proxy.url, secret: own.secret });
    await go(`/jobs/${job.id}`);
    await button(chart(page, "Training loss"), "Values").click();
    proxy.cut();
    await seen(page, "Disconnected.");
    await seen(page, "Reconnecting…");
    expect(await accessibilityFindings(page)).toEqual([]);

    await own.cancel(job.id);
    proxy.mend();
    await seen(page, "The job was cancelled.");
    await page.getByText("Disconnected.").waitFor({ state: "hidden" });
    await button(page, "Retry").waitFor();
    const shown = async () => [
      await chart(page, "Training loss").innerText(),
      await page.getByRole("region", { name: "Log" }).innerText(),
    ];
    const mended = await shown();
    await page.reload();
    await seen(page, "The job was cancelled.");
    await button(chart(page, "Training loss"), "Values").click();
    expect(await shown()).toEqual(mended);

    await button(page, "Delete").click();
    await button(page, "Delete the job").click();
    await seen(page, "No jobs yet.");
  } finally {
    proxy.close();
    if (await own.findJob(job.id)) await own.cancel(job.id);
  }
});
