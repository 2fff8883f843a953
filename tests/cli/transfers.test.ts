/** Uploads and downloads that are broken off, and go on. */
import { createHash, randomBytes } from "node:crypto";
import {
  existsSync,
  readdirSync,
  readFileSync,
  statSync,
  truncateSync,
  writeFileSync,
} from "node:fs";
import { join } from "node:path";
import { Client, fileOf } from "../../services/api";
import { range } from "../../services/compression/numbers";
import { blobName } from "../../services/platform/store/blob-store";
import { eventually, runCli, startCli } from "../support/cli";
import { damage, fileWith, newFolder } from "../support/fixtures";
import { gateway, platform, request, sharedClient, usePlatform } from "../support/platform";
import { expectProblem, expectRefusal } from "../support/problems";
import { startProxy } from "../support/proxy";

usePlatform();

const MIB = 2 ** 20;
const hashOf = (bytes) => createHash("sha256").update(bytes).digest("hex");
const randomText = (mebibytes) => randomBytes((mebibytes * MIB) / 2).toString("hex");
const datasetOf = (text, name) => ({
  kind: "dataset",
  name,
  files: [fileOf("a.txt", new Blob([text]))],
});

let proxy, settings;
beforeEach(async () => {
  proxy = await startProxy(gateway.ESPALIER_URL);
  settings = { ...gateway, ESPALIER_URL: proxy.url };
});
afterEach(() => proxy.close());

async function interrupted(args, direction, bytes, isFarEnough = () => true) {
  proxy.stallAfter(direction, bytes);
  const running = startCli(args, settings);
  await eventually(() => proxy.carried[direction] >= bytes && isFarEnough());
  running.child.kill("SIGINT");
  const outcome = await running.finished;
  proxy.cut();
  proxy.mend();
  return outcome;
}

test("after Ctrl-C, push sends only the parts that are missing", async () => {
  const text = randomText(40);
  const args = ["push", fileWith("big.txt", text), "--json"];
  const first = await interrupted(args, "up", 34 * MIB);
  expect(first).toMatchObject({ code: 1, stderr: expect.stringMatching(/upload is unfinished/) });

  const { files } = JSON.parse((await runCli(args, settings)).stdout);
  expect(files).toMatchObject([{ path: "big.txt", sha256: hashOf(text) }]);
  expect(proxy.carried.up / MIB).toBeCloseTo(8, 1);
});

test.each([
  ["whole", () => {}, 2],
  ["damaged", damage, 2 + 6],
])(
  "after Ctrl-C, pull finds its part %s, and delivers the right bytes",
  async (_, harm, mebibytes) => {
    const [text, out] = [randomText(6), newFolder()];
    const args = ["pull", (await sharedClient.upload(datasetOf(text))).id, "--out", out];
    const part = join(out, ".espalier-download/a.txt");
    const hasArrived = () => existsSync(part) && statSync(part).size > 3.95 * MIB;
    const first = await interrupted(args, "down", 4 * MIB, hasArrived);
    expect(first).toMatchObject({
      code: 1,
      stderr: expect.stringMatching(/download is unfinished/),
    });
    expect(readdirSync(out)).not.toContain("a.txt");

    harm(part);
    expect((await runCli(args, settings)).code).toBe(0);
    expect(readdirSync(out)).toEqual(["a.txt"]);
    expect(hashOf(readFileSync(join(out, "a.txt")))).toBe(hashOf(text));
    expect(proxy.carried.down / MIB).toBeCloseTo(mebibytes, 0);
  },
);

test("an upload outlasts a cut line by itself, repeated parts and all", async () => {
  const text = randomText(1).repeat(2) + randomText(2);
  proxy.stallAfter("up", 1.5 * MIB);
  const client = new Client(proxy.url, gateway.ESPALIER_TOKEN);
  const upload = client.upload(datasetOf(text), { partBytes: MIB });
  await eventually(() => proxy.carried.up >= 1.5 * MIB);
  proxy.cut();
  proxy.mend();
  const [{ url }] = (await upload).files;
  expect(proxy.carried.up / MIB).toBeCloseTo(2, 1);
  expect(hashOf(await (await fetch(url)).text())).toBe(hashOf(text));
});

test("parts that do not add up to their file are refused", async () => {
  const contents = [randomBytes(8), randomBytes(8)];
  const parts = contents.map(hashOf);
  for (const content of contents) await sharedClient.uploadBlob(content);
  const sha256 = hashOf(Buffer.concat(contents));
  const advance = (upload) =>
    request("/v1/uploads", {
      method: "POST",
      headers: { "content-type": "application/json" },
      body: JSON.stringify({ sha256, ...upload }),
    });
  await expectProblem(advance({ bytes: 17, parts }), 422, /16 bytes, not 17/);
  await expectProblem(advance({ bytes: 16, parts: parts.toReversed() }), 422, /SHA-256/);
  expect((await request(`/v1/blobs/${sha256}`)).status).toBe(404);
});

test("an archive has a safe name and its stated length, and its link opens no other", async () => {
  const { archiveUrl, id } = await sharedClient.upload(datasetOf(randomText(1), '../"a b"; é'));
  const response = await fetch(archiveUrl);
  expect(response.headers.get("content-disposition")).toMatch(/^attachment; filename="?a-b-.\.zip/);
  expect((await response.arrayBuffer()).byteLength).toBe(
    Number(response.headers.get("content-length")),
  );

  const other = await sharedClient.upload(datasetOf("A secret."));
  await expectProblem(fetch(archiveUrl.replace(id, other.id)), 403, /link/);
  await expectProblem(fetch(archiveUrl.replace("project=default", "project=b")), 403, /link/);
});

describe("a damaged file", () => {
  const resolving = ({ id }, headers) =>
    request(`/hub/espalier/${id}/resolve/main/a.txt`, { headers });
  const routes = {
    "the hub": (artifact) => resolving(artifact),
    "a range on the hub": (artifact) => resolving(artifact, { range: "bytes=0-9" }),
    "its link": ({ files }) => fetch(files[0].url),
    "a range of its link": ({ files }) => fetch(files[0].url, { headers: { range: "bytes=5-" } }),
    "the archive": ({ archiveUrl }) => fetch(archiveUrl),
  };
  const arrivesWhole = (responding) =>
    responding
      .then(async (response) => (await response.arrayBuffer()) && response.ok)
      .catch(() => false);

  test.each(Object.entries(routes))(
    "never arrives by %s, and an upload mends it",
    async (_, get) => {
      for (const text of [randomText(1 / 1024), randomText(3)]) {
        const artifact = await sharedClient.upload(datasetOf(text));
        expect(await arrivesWhole(get(artifact))).toBe(true);
        damage(join(platform.home, "store", blobName(hashOf(text))));
        expect(await arrivesWhole(get(artifact))).toBe(false);
        await expectProblem(resolving(artifact), 410, /does not match its hash/);

        await sharedClient.upload(datasetOf(text));
        expect(await arrivesWhole(get(artifact))).toBe(true);
      }
    },
  );
});

test("many small files go in a few requests, and only those that the gateway lacks", async () => {
  const texts = range(300).map((at) => (at < 2 ? "" : randomBytes(at).toString("hex")));
  const files = texts.map((text, at) => fileOf(`${1000 + at}.txt`, new Blob([text])));
  const client = new Client(gateway.ESPALIER_URL, gateway.ESPALIER_TOKEN);
  const sending = jest.spyOn(client, "uploadBlobs");
  await client.upload({ kind: "dataset", files: files.slice(0, 20) });
  const artifact = await client.upload({ kind: "dataset", files });

  expect(sending.mock.calls.slice(1).map(([contents]) => contents.length)).toEqual([236, 44]);
  expect(artifact.files.map(({ sha256 }) => sha256)).toEqual(texts.map(hashOf));
  expect(await (await fetch(artifact.files[299].url)).text()).toBe(texts[299]);
  const short = request("/v1/blobs/batch?bytes=2&bytes=3", { method: "POST", body: "four" });
  await expectProblem(short, 400, /4 bytes, and the sizes add up to 5/);
});

test("what is over a limit is refused before any of it is read", async () => {
  const read = jest.fn();
  const upload = (kind, files) => sharedClient.upload({ kind, files });
  const many = range(4097).map((at) => ({ path: `${at}.txt`, bytes: 1, read }));
  await expectRefusal(upload("dataset", many), 413, /4097 files, and the limit is 4096/);
  await expectRefusal(upload("model", [{ path: "a", bytes: 2 ** 36 + 1, read }]), 413, /shards/);
  expect(read).not.toHaveBeenCalled();

  const folder = newFolder();
  for (const name of ["train.txt", "test.txt"]) writeFileSync(join(folder, name), "Some text.");
  truncateSync(join(folder, "test.txt"), 2 ** 32 + 1);
  expect(await runCli(["push", folder], settings)).toMatchObject({
    code: 2,
    stderr: expect.stringMatching(/test\.txt is over the limit.*Give a sample/),
  });
  expect(proxy.carried.up).toBe(0);
});
