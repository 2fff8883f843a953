/** The record, in `--out`, of the files that pulls wrote there. */
import { Type, type Static } from "@sinclair/typebox";
import { Value } from "@sinclair/typebox/value";
import { rename, rm, writeFile } from "node:fs/promises";
import { join } from "node:path";
import { isSafePath } from "../../api/schemas";
import { InputError } from "../../compression/errors";
import { jsonAt, type HashedFile } from "./entries";

/** Hidden, and with no data file's ending, so that it is never part of an upload. */
export const RECORD_FILE = ".espalier-pulled";
const RECORD_FORMAT = 1;

/** The kinds of artifact that replace an earlier one of their kind. A folder can hold one of each. */
export type ResultKind = "checkpoint" | "delta-stack";
export const isResultKind = (kind: string): kind is ResultKind =>
  kind === "checkpoint" || kind === "delta-stack";

/** While a pull moves files, a path is listed with both its old and its new content. */
const Files = Type.Array(
  Type.Object({ path: Type.String(), bytes: Type.Integer(), sha256: Type.String() }),
);
const PullRecord = Type.Object({
  format: Type.Literal(RECORD_FORMAT),
  checkpoint: Type.Optional(Files),
  "delta-stack": Type.Optional(Files),
});

/** No result has a hidden file, so a list that names one, as in `.git`, is not believed. */
export function isResultPath(path: string): boolean {
  return isSafePath(path) && !/(^|\/)\./.test(path);
}

/** A damaged record proves nothing, and counts as none. */
async function readRecord(folder: string): Promise<Static<typeof PullRecord> | undefined> {
  const record = await jsonAt(folder, RECORD_FILE);
  const format = Number(record?.format);
  if (format > RECORD_FORMAT) {
    throw new InputError(
      `${join(folder, RECORD_FILE)} has format ${format}, and this release reads up to ` +
        `${RECORD_FORMAT}. Upgrade Espalier, or choose another --out.`,
    );
  }
  return Value.Check(PullRecord, record) ? record : undefined;
}

export async function recordedFiles(
  folder: string,
  kind: ResultKind,
): Promise<HashedFile[] | undefined> {
  return (await readRecord(folder))?.[kind]?.filter(({ path }) => isResultPath(path));
}

/** The record changes whole, by way of a draft in `staging`. */
export async function recordFiles(
  folder: string,
  kind: ResultKind,
  files: readonly HashedFile[],
  staging: string,
): Promise<void> {
  const listed = files.map(({ path, bytes, sha256 }) => ({ path, bytes, sha256 }));
  const record = { format: RECORD_FORMAT, ...(await readRecord(folder)), [kind]: listed };
  const draft = join(staging, RECORD_FILE);
  await rm(draft, { force: true });
  await writeFile(draft, `${JSON.stringify(record, null, 2)}\n`);
  await rename(draft, join(folder, RECORD_FILE));
}
