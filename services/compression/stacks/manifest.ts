/** A delta stack: `base/`, a folder under `members/` for each member's own files, and `stack.json`. */
import { Type, type Static } from "@sinclair/typebox";
import { Value } from "@sinclair/typebox/value";
import { InputError } from "../errors";
import { readJsonObject, type Folder, type FolderFile } from "../sources/folder";

export const STACK_FILE = "stack.json";
export const STACK_FORMAT = 1;
/**
 * `ID:base` stands for the base alone, and `ID:auto` for the member that member selection picks.
 */
export const BASE = "base";
export const AUTO = "auto";

/** For each file of an ordinary checkpoint, where the stack keeps it. */
const Files = Type.Record(Type.String(), Type.String());
const Manifest = Type.Object({
  format: Type.Literal(STACK_FORMAT),
  base: Type.Object({ sha256: Type.String(), bytes: Type.Integer(), files: Files }),
  members: Type.Array(
    Type.Object({
      name: Type.String(),
      kind: Type.Union([Type.Literal("delta"), Type.Literal("adapter")]),
      ownBytes: Type.Integer(),
      files: Files,
      /** The hash of the profile that the member is selected by. */
      profile: Type.Optional(Type.String()),
    }),
  ),
});
export type Manifest = Static<typeof Manifest>;
export type Member = Manifest["members"][number];

export function memberPlace(name: string, path: string): string {
  return `members/${name}/${path}`;
}

export async function readStack(folder: Folder): Promise<Manifest> {
  const manifest = await readJsonObject(folder, STACK_FILE);
  if (Value.Check(Manifest, manifest)) return manifest;
  throw new InputError(
    Number(manifest.format) > STACK_FORMAT
      ? `The stack has format ${Number(manifest.format)}, and this release reads up to ${STACK_FORMAT}. Upgrade Espalier.`
      : `The ${STACK_FILE} in ${folder.source} is not a stack's. Move it away, or pull the stack again.`,
  );
}

export function pathsIn({ base, members }: Manifest): string[] {
  return [
    ...new Set([STACK_FILE, ...[base, ...members].flatMap(({ files }) => Object.values(files))]),
  ];
}

/** A member or the base, as the files of an ordinary checkpoint. */
export function checkpointFiles<File extends FolderFile>(
  { files }: Pick<Member, "files">,
  inStack: readonly File[],
): File[] {
  const byPath = new Map(inStack.map((file) => [file.path, file]));
  return Object.entries(files).map(([path, place]) => ({ ...(byPath.get(place) as File), path }));
}
