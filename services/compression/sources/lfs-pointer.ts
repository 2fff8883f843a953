/** A git clone without git-lfs leaves a few lines of text under the name of each large file. */
import { InputError } from "../errors";
import { type Folder, type FolderFile, readBytes } from "./folder";

const POINTER = /^version https:\/\/\S+\/spec\/v1\r?\n[^]*^oid sha256:/m;
/** A pointer holds a version, a hash and a size, so no other file need be read. */
const POINTER_BYTES = { least: 100, most: 300 };

export async function refuseLfsPointers(
  folder: Folder,
  files: readonly FolderFile[],
): Promise<void> {
  for (const { path, bytes } of files) {
    if (bytes < POINTER_BYTES.least || bytes > POINTER_BYTES.most) continue;
    if (!POINTER.test(new TextDecoder().decode(await readBytes(folder, path)))) continue;
    throw new InputError(
      `${path} is a git-lfs pointer, not the file itself. Run \`git lfs pull\` in its repository.`,
    );
  }
}
