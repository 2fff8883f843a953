import axe from "axe-core";
import { chromium } from "playwright-core";
import { need, setUpFirst } from "./need";

export const PHONE = { viewport: { width: 360, height: 740 } };

/** Gives a file of tests a browser, and each test the means to open pages in it. */
export function useBrowser() {
  let browser;
  setUpFirst(async () => {
    const { executablePath, settings } = await need("chromium");
    const args = ["--disable-gpu", "--disable-quic"];
    browser = await chromium.launch({ executablePath, args, env: { ...process.env, ...settings } });
  });
  afterEach(() => Promise.all(browser.contexts().map((context) => context.close())));
  afterAll(() => browser?.close());

  /** `complaints` gathers console errors, uncaught ones, and requests to other hosts. */
  return async function open(url, { route, ...options } = {}) {
    const page = await (await browser.newContext(options)).newPage();
    const complaints = [];
    const { origin } = new URL(url);
    page.on("console", (line) => line.type() === "error" && complaints.push(line.text()));
    page.on("pageerror", (error) => complaints.push(error.message));
    page.on("request", (request) => {
      if (!request.url().startsWith(`${origin}/`)) complaints.push(request.url());
    });
    if (route) await page.route("**", route);
    await page.goto(url);
    return { page, complaints, go: (path) => page.goto(`${origin}/#${path}`) };
  };
}

/** Of any impact, not only the serious ones. */
export async function accessibilityFindings(page) {
  await page.evaluate(axe.source);
  const { violations } = await page.evaluate("axe.run()");
  return violations.map(({ id, nodes }) => `${id}: ${nodes[0].html}\n${nodes[0].failureSummary}`);
}

export const button = (scope, name) => scope.getByRole("button", { name, exact: true });
export const link = (scope, name) => scope.getByRole("link", { name, exact: true });
export const labelled = (scope, name) => scope.getByLabel(name, { exact: true });
export const chart = (page, name) => page.getByRole("figure", { name });
export const seen = (scope, text) => scope.getByText(text).first().waitFor();

export async function pick(page, name, path) {
  const chooser = page.waitForEvent("filechooser");
  await button(page, name).click();
  await (await chooser).setFiles(path);
}

/** Works a control by keyboard. */
export const press = (control) => control.press("Enter");

/** Waits for the focus to reach an element, which must then be wholly on the screen. */
export async function expectFocusOn(target) {
  const page = target.page();
  await target.and(page.locator(":focus")).waitFor({ timeout: 10_000 });
  const { y, height } = await target.boundingBox();
  expect(y).toBeGreaterThanOrEqual(0);
  expect(y + height).toBeLessThanOrEqual(page.viewportSize().height);
}
