/** Finds a split's files in a data set that is laid out as on the Hugging Face hub. */
import { InputError } from "../errors";
import type { Folder } from "../sources/folder";
import { CARD, chooseSubset, matching, type Subset } from "./card";
import { extensionOf, formatOf, withoutCompression } from "./formats";
import { drawOrder } from "./selection";

export interface SplitChoice {
  subset?: string;
  split?: string;
}

export interface ChosenFiles extends SplitChoice {
  files?: string[];
  /** How many more files the split has, past the size that is read. */
  unread: number;
  /** The files that may belong to the split, and cannot be read with the others. */
  passedOver: string[];
}

/** Only some files of a larger split are read. Those on the hub must first be downloaded. */
const ENOUGH_BYTES = { hub: 64 * 2 ** 20, uploaded: 4 * 2 ** 30 };
const DESCRIBING =
  /(^|\/)(\.|(readme|licen[cs]e)(\.\w+)?$|(dataset_infos?|dataset_dict|state|config)\.\w+$|cache-\w+\.arrow$)/i;
const SPLIT_WORDS = Object.entries({
  train: "train(ing)?",
  validation: "validation|valid|val|dev",
  test: "test(ing)?|eval(uation)?",
}).map(([split, words]) => ({
  split,
  whole: new RegExp(`^(${words})$`, "i"),
  within: new RegExp(`(^|[^a-z])(${words})([^a-z]|$)`, "i"),
}));

function isData(path: string): boolean {
  return !DESCRIBING.test(path) && (formatOf(path) !== "text" || extensionOf(path) === "txt");
}

function pathsOf({ files }: Folder): string[] {
  return files.map(({ path }) => path);
}

export function dataFilesIn(folder: Folder): string[] {
  return pathsOf(folder)
    .filter(isData)
    .sort(new Intl.Collator("en", { numeric: true }).compare);
}

/** Lists the only files of a data set's folder that are uploaded. */
export function datasetFiles(folder: Folder): Folder["files"] {
  return folder.files.length === 1
    ? folder.files
    : folder.files.filter(({ path }) => path === CARD || isData(path));
}

/** Warns of a folder's files that are in no format for data. */
export function otherFilesWarning(folder: Folder): string | undefined {
  const others = pathsOf(folder).filter((path) => !DESCRIBING.test(path) && !isData(path));
  return folder.files.length > 1 ? passedOverWarning(folder, others) : undefined;
}

export function passedOverWarning({ source }: Folder, paths: string[]): string | undefined {
  if (paths.length === 0) return undefined;
  const shown = paths.slice(0, 5).join(", ") + (paths.length > 5 ? ", …" : "");
  return `The job does not read ${paths.length} of the files of ${source}: ${shown}. To use such a file, name it as a source of a mix.`;
}

/** A folder that is called after a split decides, and otherwise the last name that mentions one. */
function splitOf(path: string): string | undefined {
  const names = path.split("/").reverse();
  for (const match of ["whole", "within"] as const) {
    for (const name of names) {
      const found = SPLIT_WORDS.find((words) => words[match].test(name));
      if (found) return found.split;
    }
  }
  return undefined;
}

function splitsByName(paths: string[]): Map<string, string[]> {
  const splits = paths.map((path) => splitOf(path) ?? "train");
  const found = SPLIT_WORDS.filter(({ split }) => splits.includes(split));
  if (found.length === 0) return new Map([["train", []]]);
  return new Map(found.map(({ split }) => [split, paths.filter((_, at) => splits[at] === split)]));
}

function splitsOf(
  paths: string[],
  { data_dir: folder, data_files: listed }: Subset,
): Map<string, string[]> {
  if (!listed) return splitsByName(matching(paths, "**", folder));
  const splits = [listed]
    .flat()
    .map((one) => (typeof one === "string" ? { split: "train", path: one } : one));
  const filesOf = (name: string): string[] =>
    splits
      .filter(({ split }) => split === name)
      .flatMap(({ path }) => matching(paths, path, folder));
  return new Map(splits.map(({ split }) => [split, filesOf(split)]));
}

/**
 * Some sets hold their records in two formats, or have notes and indexes beside them. The hub also
 * `needsName`: it ignores the other files once some are named after the split.
 */
function readable(paths: string[], needsName: boolean): string[] {
  const records = paths.filter((path) => formatOf(path) !== "text");
  const named = paths.filter(splitOf);
  const lead = named.find((path) => formatOf(path) !== "text") ?? named.at(0);
  // Where files are named after the split, they say which format it has.
  if (lead) {
    const alike = (needsName ? named : paths).filter((path) => formatOf(path) === formatOf(lead));
    const others = formatOf(lead) === "text" ? [] : records.filter(splitOf);
    return withoutCopies([...new Set([...alike, ...others])]);
  }
  return withoutCopies(records.length > 0 ? records : paths);
}

function withoutCopies(paths: string[]): string[] {
  const byStem = new Map<string, string>();
  for (const path of paths) {
    const stem = withoutCompression(path).replace(/\.\w+$/, "");
    if (!byStem.has(stem)) byStem.set(stem, path);
  }
  return [...byStem.values()];
}

/** Draws files by the seed, or takes the first, until they hold `enough` bytes. */
function upTo(enough: number, paths: string[], folder: Folder, seed?: number): string[] {
  const sizes = new Map(folder.files.map(({ path, bytes }) => [path, bytes]));
  const taken = new Set<number>();
  let bytes = 0;
  for (const index of drawOrder(paths.length, seed)) {
    taken.add(index);
    bytes += sizes.get(paths[index]) ?? 0;
    if (bytes >= enough) break;
  }
  return paths.filter((_, index) => taken.has(index));
}

/** `preferred` are the splits to take where the recipe names none. */
export async function chooseFiles(
  folder: Folder,
  asked: SplitChoice,
  preferred: readonly string[],
  seed?: number,
): Promise<ChosenFiles> {
  const isOnHub = folder.source.startsWith("hf:");
  const isLoneFile = folder.files.length === 1 && !isOnHub;
  if (isLoneFile && !asked.split && !asked.subset) return { unread: 0, passedOver: [] };
  const subset = await chooseSubset(folder, asked.subset);
  const splits = subset ? splitsOf(dataFilesIn(folder), subset) : splitsByName(dataFilesIn(folder));
  const split = asked.split ?? preferred.find((name) => splits.has(name));
  const paths = split === undefined ? undefined : splits.get(split);
  if (!paths) {
    throw new InputError(
      `Choose one of the splits of ${folder.source}: ${[...splits.keys()].join(", ")}.`,
      "split",
    );
  }
  if (paths.length === 0) {
    throw new InputError(
      `${folder.source} has no text, JSON, JSONL, CSV, Parquet or Arrow files there. Scripts are never run.`,
    );
  }

  const usable = new Set(readable(paths, isOnHub && !subset?.data_files));
  const inOrder = paths.filter((path) => usable.has(path));
  const files = upTo(ENOUGH_BYTES[isOnHub ? "hub" : "uploaded"], inOrder, folder, seed);
  return {
    files,
    split,
    subset: subset && String(subset.config_name),
    unread: usable.size - files.length,
    passedOver: paths.filter((path) => !usable.has(path)),
  };
}
