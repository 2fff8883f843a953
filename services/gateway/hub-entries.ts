/** An artifact's files, as the hub describes a repository's. */
import { Type, type Static } from "@sinclair/typebox";
import { createHash } from "node:crypto";
import type { Artifact, ArtifactFile } from "../platform/artifacts";
import { digestOf } from "../platform/digest";

/** Git's object ids have so many digits. */
export const OID_DIGITS = 40;

export const Entry = Type.Object({
  type: Type.String({ enum: ["file", "directory"] }),
  path: Type.String(),
  size: Type.Integer(),
  oid: Type.String(),
  lfs: Type.Optional(
    Type.Object({ oid: Type.String(), size: Type.Integer(), pointerSize: Type.Integer() }),
  ),
});
type Entry = Static<typeof Entry>;

/**
 * Every file is described as one in Git LFS, since clients check those by their SHA-256. Git's own
 * id is then that of the pointer file.
 */
export function fileEntry({ path, bytes: size, sha256 }: ArtifactFile): Required<Entry> {
  const pointer = `version https://git-lfs.github.com/spec/v1\noid sha256:${sha256}\nsize ${size}\n`;
  const oid = createHash("sha1").update(`blob ${pointer.length}\0${pointer}`).digest("hex");
  return { type: "file", path, size, oid, lfs: { oid: sha256, size, pointerSize: pointer.length } };
}

/** The files and folders whose paths are wanted. */
export function entriesOf(
  { files, digest }: Artifact,
  isWanted: (path: string) => boolean,
): Entry[] {
  const folders = files.flatMap(({ path }) =>
    [...path.matchAll(/\//g)].map(({ index }) => path.slice(0, index)),
  );
  const folderEntry = (path: string): Entry => {
    return {
      type: "directory",
      path,
      size: 0,
      oid: digestOf({ digest, path }).slice(0, OID_DIGITS),
    };
  };
  return [
    ...[...new Set(folders)].filter(isWanted).map(folderEntry),
    ...files.filter(({ path }) => isWanted(path)).map(fileEntry),
  ];
}

/** Every file and folder under `folder`, or only those directly in it. */
export function entriesUnder(artifact: Artifact, folder: string, isRecursive: boolean): Entry[] {
  const prefix = folder ? `${folder.replace(/\/$/, "")}/` : "";
  return entriesOf(
    artifact,
    (path) => path.startsWith(prefix) && (isRecursive || !path.includes("/", prefix.length)),
  );
}
