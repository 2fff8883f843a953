/** Opening a file takes longer than reading a small one, so small files are opened several at a time. */
import { type Folder, type FolderFile, readBytes } from "../sources/folder";

export const SMALL_FILE_BYTES = 2 ** 18;
const FILES_AHEAD = 32;

export type OpenedFile = [file: FolderFile, chunks: AsyncGenerator<Uint8Array>];

function opened(folder: Folder, file: FolderFile): OpenedFile {
  const { path, bytes } = file;
  const whole = bytes <= SMALL_FILE_BYTES ? readBytes(folder, path) : undefined;
  // A failure is reported when its file's turn comes, if it ever does.
  whole?.catch(() => {});
  async function* chunks(): AsyncGenerator<Uint8Array> {
    if (whole) yield await whole;
    else yield* await folder.read(path);
  }
  return [file, chunks()];
}

export function* openInTurn(folder: Folder, files: readonly FolderFile[]): Generator<OpenedFile> {
  const ahead: OpenedFile[] = [];
  for (const file of files) {
    if (ahead.push(opened(folder, file)) > FILES_AHEAD) yield* ahead.splice(0, 1);
  }
  yield* ahead;
}
