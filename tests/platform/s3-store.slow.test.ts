import { readFileSync } from "node:fs";
import { join } from "node:path";
import { s3Server } from "../../scripts/cluster/s3-server";
import { Service } from "../../services/cli/embedded/service";
import { blobName } from "../../services/platform/store/blob-store";
import { bucketOf } from "../support/bucket";
import { damage, fileWith, newFolder } from "../support/fixtures";
import { setUpFirst } from "../support/need";
import { filesIn, openWith, sha256, streamOf, testAsStore } from "./store-contract";

const REGION = "eu-west-1";

let s3,
  service,
  buckets = 0;
setUpFirst(async () => {
  const home = newFolder();
  s3 = await s3Server(home);
  s3.spec.options.env.MINIO_SITE_REGION = REGION;
  service = new Service(s3.spec, { logFile: join(home, "log"), detached: false, onRestart() {} });
  await service.ready(new AbortController().signal);
});
afterAll(() => service.stop());

async function openS3(given = {}) {
  const settings = { ...s3.settings, S3_BUCKET: `bucket-${buckets++}`, ...given };
  const opened = await openWith(settings);
  const bucket = bucketOf(settings);
  async function names() {
    // MinIO lists unfinished uploads only by their whole key, and the tests cut off this one.
    const unfinished = await bucket.unfinishedUploads(blobName(sha256("")));
    return [...(await bucket.objects()), ...unfinished].map(({ name, key }) => name ?? key);
  }
  return { ...opened, stored: { names, damage: bucket.damage } };
}

// No test names the region, which the store learns from the server.
describe("as any store", () => testAsStore(openS3));

describe("on S3", () => {
  test("a presigned link serves ranges, and only its own object", async () => {
    const { store } = await openS3();
    const [blob, other] = [
      await store.put(streamOf("white whale")),
      await store.put(streamOf("x")),
    ];
    const url = await store.presign(blob.sha256, 60, 'attachment; filename="a b.txt"');
    expect(new URL(url).searchParams.get("response-content-disposition")).toContain("a b.txt");
    expect(await (await fetch(url, { headers: { range: "bytes=6-" } })).text()).toBe("whale");
    expect((await fetch(url.replace(blobName(blob.sha256), blobName(other.sha256)))).status).toBe(
      403,
    );
  });

  test("the disk cache stays in its bound, and lets go of what was used longest ago", async () => {
    const { store, home } = await openS3({ ESPALIER_DISK_CACHE: "2500" });
    const hashes = [];
    for (const letter of "abc")
      hashes.push((await store.put(streamOf(letter.repeat(1000)))).sha256);
    for (const index of [0, 1, 0, 2]) await store.localPath(hashes[index]);
    const cached = filesIn(join(home, "disk-cache")).map((path) => path.slice(-64));
    expect(cached.sort()).toEqual([hashes[0], hashes[2]].sort());
  });

  test("a damaged copy in the disk cache is fetched again", async () => {
    const { store } = await openS3();
    const { sha256: hash } = await store.adopt(fileWith("a", "Ishmael"));
    damage(await store.localPath(hash));
    expect(readFileSync(await store.localPath(hash), "utf8")).toBe("Ishmael");
  });

  test("wrong settings are named", async () => {
    await expect(openS3({ S3_SECRET_KEY: "wrong" })).rejects.toThrow(/refused.*S3_SECRET_KEY/);
    await expect(openS3({ S3_REGION: "us-east-2" })).rejects.toThrow(`The bucket is in ${REGION}`);
    await expect(openS3({ S3_ACCESS_KEY: "" })).rejects.toThrow(/set S3_ACCESS_KEY too/);
    await expect(openS3({ S3_ENDPOINT: "http://127.0.0.1/path" })).rejects.toThrow(/no path/);
  });
});
