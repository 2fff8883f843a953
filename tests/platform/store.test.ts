import { createHash } from "node:crypto";
import { readdirSync, readFileSync } from "node:fs";
import { join } from "node:path";
import { Readable } from "node:stream";
import { text } from "node:stream/consumers";
import { FolderStore } from "../../services/platform/store/folder-store";
import { fileWith, newFolder } from "../support/fixtures";

const sha256 = (content) => createHash("sha256").update(content).digest("hex");
const streamOf = (...pieces) => Readable.from(pieces.map((piece) => Buffer.from(piece)));

/** What any BlobStore must do. */
describe.each([["the folder store", (root) => new FolderStore(root, join(root, "scratch"))]])(
  "%s",
  (_name, open) => {
    test("names a blob by its content, and gives it back whole, in part, or as a file", async () => {
      const store = open(newFolder());
      const blob = await store.put(streamOf("white ", "whale"));
      expect(blob).toEqual({ sha256: sha256("white whale"), bytes: 11 });
      expect(await text(await store.read(blob.sha256))).toBe("white whale");
      expect(await text(await store.read(blob.sha256, { start: 6, end: 8 }))).toBe("wha");
      expect(readFileSync(await store.localPath(blob.sha256), "utf8")).toBe("white whale");
    });

    test("takes the same content many times at once, from streams and files", async () => {
      const store = open(newFolder());
      const puts = [
        store.put(streamOf("x")),
        store.adopt(fileWith("a", "x")),
        store.put(streamOf("x")),
      ];
      expect(await Promise.all(puts)).toEqual(Array(3).fill({ sha256: sha256("x"), bytes: 1 }));
    });

    test("tells an empty blob from a missing one", async () => {
      const store = open(newFolder());
      expect(await store.sizeOf(sha256(""))).toBeUndefined();
      await expect(store.read(sha256(""))).rejects.toThrow(/lost the file/);
      await store.put(streamOf());
      expect(await store.sizeOf(sha256(""))).toBe(0);
    });

    test("keeps nothing of an upload that breaks off", async () => {
      const root = newFolder();
      async function* broken() {
        yield Buffer.from("half");
        throw new Error("Cut off.");
      }
      await expect(open(root).put(broken())).rejects.toThrow("Cut off.");
      expect(
        readdirSync(root, { recursive: true, withFileTypes: true }).filter((one) => one.isFile()),
      ).toEqual([]);
    });

    test("reads nothing but blobs", async () => {
      await expect(open(newFolder()).read("../token")).rejects.toThrow(/not a SHA-256/);
    });
  },
);
