import { Readable } from "node:stream";
import { ZipFile } from "yazl";
import { archiveName } from "../api/archive-name";
import type { Artifact } from "../platform/artifacts";
import type { BlobStore } from "../platform/store/blob-store";
import { readChecked } from "../platform/store/checked-reads";

/** A zip of the artifact, made as it is read. A file that fails its hash breaks it off. */
export async function archiveOf(
  artifact: Artifact,
  store: BlobStore,
): Promise<{ content: Readable; bytes: number }> {
  const zip = new ZipFile();
  const content = zip.outputStream as Readable;
  zip.on("error", (error: Error) => content.destroy(error));

  let reading: Readable | undefined;
  content.once("close", () => reading?.destroy());
  for (const file of artifact.files) {
    // Weights hardly compress, and stored as they are, their total is known at the start.
    const options = {
      compress: false,
      size: file.bytes,
      mtime: artifact.createdAt,
      mode: 0o100644,
    };
    zip.addReadStreamLazy(`${archiveName(artifact)}/${file.path}`, options, (give) => {
      reading = Readable.from(readChecked(store, file), { objectMode: false });
      give(
        null,
        reading.on("error", (error) => content.destroy(error)),
      );
    });
  }
  const bytes = await new Promise<number>((resolve) => zip.end(undefined, resolve as () => void));
  return { content, bytes };
}
