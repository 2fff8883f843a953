/** A home may be any writable folder, and what else it holds is the user's. */
import { randomUUID } from "node:crypto";
import { cpSync, existsSync, mkdirSync, readdirSync, utimesSync, writeFileSync } from "node:fs";
import { dirname, join } from "node:path";
import { clientOf } from "../../services/cli/connection";
import { embeddedValkey } from "../../services/cli/embedded/valkey";
import { adminToken, openHome } from "../../services/platform/home";
import { recordGateway } from "../../services/platform/own-gateway";
import { openScratch, openTemporary, removeAbandoned } from "../../services/platform/scratch";
import { KEY_PREFIX } from "../../services/platform/secrets";
import { SettingError } from "../../services/platform/settings";
import { runCli } from "../support/cli";
import { newFolder, readJson } from "../support/fixtures";

const MARK = "espalier-home.json";
const SECRET = "a".repeat(48);

afterEach(() => jest.restoreAllMocks());

function homeWith(contents) {
  const home = newFolder();
  for (const [path, text] of Object.entries(contents)) {
    mkdirSync(dirname(join(home, path)), { recursive: true });
    writeFileSync(join(home, path), text);
  }
  jest.replaceProperty(process, "env", { ...process.env, ESPALIER_HOME: home, ESPALIER_TOKEN: "" });
  return home;
}

const entriesOf = (folder) => readdirSync(folder, { recursive: true }).sort();

test.each([
  "scratch/notes.txt",
  "scratch",
  "valkey/valkey.conf",
  "postgres/draft/notes.txt",
  "store/notes.txt",
  "disk-cache/notes.txt",
  "logs/app.log",
  "url",
  "dashboard-key",
  "postgres-password",
])("a folder with the user's %s is refused, and left as it was", (path) => {
  const home = homeWith({ [path]: "mine" });
  const before = entriesOf(home);
  expect(openHome).toThrow(SettingError);
  expect(openHome).toThrow(`${join(home, path.split("/")[0])} was not made by Espalier`);
  expect(entriesOf(home)).toEqual(before);
});

test("a command exits with 2 there", async () => {
  const home = homeWith({ "scratch/notes.txt": "mine" });
  expect(await runCli(["jobs"], { ESPALIER_HOME: home })).toMatchObject({
    code: 2,
    stderr: expect.stringMatching(/scratch was not made by Espalier.*ESPALIER_HOME/),
  });
  expect(entriesOf(home)).toEqual(["scratch", "scratch/notes.txt"]);
});

test.each([
  ["unrelated files", { "notes.txt": "mine", "data/a.txt": "mine" }],
  [
    "an earlier release's platform, and the user's notes",
    {
      "postgres-password": SECRET,
      "valkey-password": SECRET,
      "postgres/data/PG_VERSION": "18",
      "valkey/valkey.conf": "",
      "scratch/notes.txt": "mine",
    },
  ],
  [
    "an earlier release's platform on outside servers",
    {
      token: SECRET,
      "dashboard-key": KEY_PREFIX + SECRET,
      url: "http://127.0.0.1:8080",
      "logs/worker-1.log": "",
      "store/ab/blob": "",
    },
  ],
  ["an earlier release's worker", { [`scratch/${randomUUID()}/a`]: "", "disk-cache/ab/blob": "" }],
])("a folder with %s is accepted, and marked", (_, contents) => {
  const home = homeWith(contents);
  const before = entriesOf(home);
  expect(openHome()).toBe(home);
  expect(entriesOf(home)).toEqual([...before, MARK].sort());
  expect(readJson(home, MARK)).toEqual({ format: 1 });
});

test("a marked home is accepted whatever is put there, unless a newer release marked it", () => {
  const home = homeWith({ [MARK]: '{"format": 1}', "scratch/notes.txt": "mine" });
  expect(openHome()).toBe(home);
  homeWith({ [MARK]: '{"format": 2}' });
  expect(openHome).toThrow(/format 2.*Upgrade/);
});

test("reading a key writes nothing", () => {
  const home = homeWith({ token: "my-key\n" });
  expect([adminToken(), entriesOf(home)]).toEqual(["my-key", ["token"]]);
});

test("only the folders of dead processes are cleared from scratch", async () => {
  const [killed, old, recent] = [1, 2, 3].map(() => `scratch/${randomUUID()}`);
  const files = [`${killed}/espalier.lock`, `${old}/a`, `${recent}/a`, "scratch/notes/a"];
  const home = homeWith(Object.fromEntries(files.map((path) => [path, ""])));
  const live = await openScratch(home);
  for (const path of [join(home, old), join(home, "scratch/notes"), live.path])
    utimesSync(path, 0, 0);
  await removeAbandoned(home);
  const left = readdirSync(join(home, "scratch")).map((name) => join(home, "scratch", name));
  await live.remove();
  expect(left.sort()).toEqual([join(home, recent), join(home, "scratch/notes"), live.path].sort());
});

test("only the folders of dead processes are cleared from the temporary folder", async () => {
  const root = homeWith({ "espalier-killed/espalier.lock": "", "espalier-my_own/notes.txt": "" });
  const [first, second] = [await openTemporary(root), await openTemporary(root)];
  expect(existsSync(first.path)).toBe(true);
  await Promise.all([first.remove(), second.remove()]);
  expect(readdirSync(root)).toEqual(["espalier-my_own"]);
});

test("the home's key goes only to a gateway that runs from the home now", async () => {
  const killed = `scratch/${randomUUID()}`;
  const home = homeWith({ token: "my-key" });
  const scratch = await openScratch(home);
  await recordGateway(scratch.path, "http://127.0.0.1:1");
  cpSync(scratch.path, join(home, killed), { recursive: true });
  expect((await clientOf("http://localhost:1/")).url).toBe("http://127.0.0.1:1");
  await expect(clientOf("http://127.0.0.1:2")).rejects.toThrow(/Set ESPALIER_TOKEN/);
  await scratch.remove();
  await expect(clientOf("http://127.0.0.1:1")).rejects.toThrow(/Set ESPALIER_TOKEN/);
});

test("only the earlier queue is cleared from Valkey's folder", async () => {
  const home = homeWith({ "valkey/appendonlydir/a.aof": "", "valkey/notes.txt": "mine" });
  await embeddedValkey(home);
  expect(entriesOf(join(home, "valkey"))).toEqual(["notes.txt", "valkey.conf"]);
});
