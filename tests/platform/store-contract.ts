import { createHash, randomBytes } from "node:crypto";
import { readdirSync, readFileSync, statSync } from "node:fs";
import { join } from "node:path";
import { Readable } from "node:stream";
import { buffer, text } from "node:stream/consumers";
import { blobName } from "../../services/platform/store/blob-store";
import { readCheckedRange } from "../../services/platform/store/checked-reads";
import { PART_BYTES } from "../../services/platform/store/s3-client";
import { StoreUnavailableError } from "../../services/platform/store/errors";
import { openStore } from "../../services/platform/store/open-store";
import { fileWith, newFolder } from "../support/fixtures";

export const sha256 = (content) => createHash("sha256").update(content).digest("hex");
export const streamOf = (...pieces) => Readable.from(pieces.map((piece) => Buffer.from(piece)));
export const filesIn = (root) =>
  readdirSync(root, { recursive: true })
    .map((name) => join(root, name))
    .filter((path) => statSync(path).isFile());

export async function openWith(settings) {
  const [home, earlier] = [newFolder(), process.env];
  process.env = { ...earlier, S3_ENDPOINT: "", S3_BUCKET: "", ...settings };
  try {
    const store = openStore(home, join(home, "scratch"));
    await store.check();
    return { store, home };
  } finally {
    process.env = earlier;
  }
}

/** What any BlobStore must do. `open` also gives `stored`, which lists and damages its files. */
export function testAsStore(open) {
  let store, home, stored;
  beforeEach(async () => ({ store, home, stored } = await open()));

  test("names a blob by its content, and gives it back whole, in part, or as a file", async () => {
    const blob = await store.put(streamOf("white ", "whale"));
    expect(blob).toEqual({ sha256: sha256("white whale"), bytes: 11 });
    expect(await text(await store.read(blob.sha256))).toBe("white whale");
    expect(await text(await store.read(blob.sha256, { start: 6, end: 8 }))).toBe("wha");
    expect(await text(await store.read(blob.sha256, { start: 0, end: 0 }))).toBe("w");
    expect(readFileSync(await store.localPath(blob.sha256), "utf8")).toBe("white whale");
  });

  test.each([PART_BYTES, 2 * PART_BYTES + 1])("takes %i bytes, twice at once", async (bytes) => {
    const content = randomBytes(bytes);
    const blob = { sha256: sha256(content), bytes };
    const puts = [store.put(streamOf(content)), store.put(streamOf(content), blob)];
    expect(await Promise.all(puts)).toEqual([blob, blob]);
    expect((await buffer(await store.read(blob.sha256))).equals(content)).toBe(true);
  });

  test("takes the same content many times at once, from streams and files", async () => {
    // An S3 server may answer 500 to writes that collide. Steps and clients then try again.
    const patiently = (write) =>
      write().catch((error) =>
        error instanceof StoreUnavailableError ? write() : Promise.reject(error),
      );
    const puts = [
      () => store.put(streamOf("x")),
      () => store.adopt(fileWith("a", "x")),
      () => store.put(streamOf("x")),
    ].map(patiently);
    expect(await Promise.all(puts)).toEqual(Array(3).fill({ sha256: sha256("x"), bytes: 1 }));
  });

  test("tells an empty blob from a missing or a removed one", async () => {
    await expect(store.read(sha256(""))).rejects.toThrow(/lost the file/);
    await store.put(streamOf());
    expect(await store.sizeOf(sha256(""))).toBe(0);
    expect(readFileSync(await store.localPath(sha256("")))).toHaveLength(0);
    await store.remove(sha256(""));
    await store.remove(sha256(""));
    expect(await store.sizeOf(sha256(""))).toBeUndefined();
    await expect(store.localPath(sha256(""))).rejects.toThrow(/lost the file/);
  });

  test.each([4, 2 * PART_BYTES])(
    "keeps nothing of an upload cut off at %i bytes",
    async (bytes) => {
      async function* broken() {
        yield Buffer.alloc(bytes);
        throw new Error("Cut off.");
      }
      await expect(store.put(broken())).rejects.toThrow("Cut off.");
      await expect(store.put(broken(), { sha256: sha256("") })).rejects.toThrow("Cut off.");
      expect([...filesIn(home), ...(await stored.names())]).toEqual([]);
    },
  );

  test.each([4, 2 * PART_BYTES])("%i bytes cannot take another blob's name", async (bytes) => {
    const blob = await store.put(streamOf("the real one"));
    await expect(store.put(streamOf(Buffer.alloc(bytes)), blob)).rejects.toThrow(/SHA-256 is/);
    expect(await text(await store.read(blob.sha256))).toBe("the real one");
  });

  test("shows a blob only after its writer has been told its hash", async () => {
    const seen = [];
    const beforePublishing = async (hash) => void seen.push([hash, await store.sizeOf(hash)]);
    await store.put(streamOf("a"), { beforePublishing });
    await store.adopt(fileWith("b", "b"), { beforePublishing });
    expect(seen).toEqual([
      [sha256("a"), undefined],
      [sha256("b"), undefined],
    ]);
  });

  test("refuses a damaged blob, sets it aside, and is mended by the next upload", async () => {
    const { sha256: hash } = await store.put(streamOf("Ahab"));
    await new Promise((resolve) => setTimeout(resolve, 20));
    await stored.damage(blobName(hash));
    await expect(store.localPath(hash)).rejects.toThrow(/is damaged.*Upload it again/);
    expect(await store.sizeOf(hash)).toBeUndefined();
    expect(await stored.names()).toContain(`${blobName(hash)}.damaged`);
    await store.put(streamOf("Ahab"));
    expect(readFileSync(await store.localPath(hash), "utf8")).toBe("Ahab");
  });

  test("gives no range of a blob that was damaged after an earlier range was checked", async () => {
    const hash = sha256("Pequod");
    await store.putBytes(hash, Buffer.from("Pequod"));
    const start = () => text(readCheckedRange(store, hash, { start: 0, end: 2 }));
    expect(await start()).toBe("Peq");
    await new Promise((resolve) => setTimeout(resolve, 20));
    await stored.damage(blobName(hash));
    await expect(start()).rejects.toThrow(/is damaged/);
    expect(await store.sizeOf(hash)).toBeUndefined();
  });

  test("reads nothing but blobs", async () => {
    await expect(store.read("../token")).rejects.toThrow(/not a SHA-256/);
  });
}
