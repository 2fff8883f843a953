/**
 * Picks the member whose text a prompt is most like: naive Bayes over words and pairs of words. Each
 * member's counts are its own, so adding or removing one trains nothing again.
 */
import { Type, type Static } from "@sinclair/typebox";
import { Value } from "@sinclair/typebox/value";
import type { DataFile } from "../data/data-file";
import type { DataRecord } from "../data/record";
import { InputError } from "../errors";
import { argMax, mean, sum } from "../numbers";
import { findFile, type Folder, readJsonObject } from "../sources/folder";
import { BASE, type Member, memberPlace } from "./manifest";

export const MEMBER_PROFILE_FILE = "routing.json";
/**
 * Anyone who has a profile can test a guess at its text. So it is an artifact of its own, whose
 * parent is its result or its stack, and no folder that users publish holds it.
 */
export const PROFILE_KIND = "member-profile";

const MOST_TEXTS = 4000;
const CHARACTERS_PER_TEXT = 1000;
/** Features are hashed, so that a profile does not spell out its text. */
const BUCKETS = 2 ** 20;
const MOST_FEATURES = 20_000;
/** The weight of all the members' text in each member's model, which keeps a rare word from deciding. */
const SMOOTHING = 0.1;
/** A prompt is like a member's if the member's coverage of it is this share of its usual one. */
const LEAST_FAMILIARITY = 0.5;
/** Text from a template is known almost whole, which no prompt in other words can match. */
const ENOUGH_COVERAGE = 1 / 3;

const Count = Type.Integer({ minimum: 1 });
const Profile = Type.Object({
  format: Type.Literal(1),
  texts: Count,
  /**
   * The count over all features. Only the commonest are listed, each with how many texts had it.
   */
  total: Count,
  features: Type.Array(Type.Integer(), { maxItems: MOST_FEATURES }),
  counts: Type.Array(Count, { maxItems: MOST_FEATURES }),
});
export type Profile = Static<typeof Profile>;

/** Hashes a feature with FNV-1a. */
function bucketOf(feature: string): number {
  let hash = 0x811c9dc5;
  for (const byte of Buffer.from(feature)) hash = Math.imul(hash ^ byte, 0x01000193);
  return (hash >>> 0) % BUCKETS;
}

/** Scripts that leave no spaces count a character as a word. */
const WORD =
  /[\p{sc=Han}\p{sc=Hiragana}\p{sc=Katakana}\p{sc=Thai}]|\p{sc=Latin}+|[\p{L}\p{M}]+|\d|\S/gu;

function featuresOf(text: string): Set<number> {
  const plain = text.slice(0, CHARACTERS_PER_TEXT).toLowerCase().replace(/\d+/g, "0");
  const words = plain.match(WORD) ?? [];
  const pairs = words.map((word, at) => `${at === 0 ? "" : words[at - 1]} ${word}`);
  return new Set([...words, ...pairs].map(bucketOf));
}

/** Counts the texts' features. Gives undefined if there is no text. */
export function profileOf(texts: readonly string[]): Profile | undefined {
  const counts = new Map<number, number>();
  for (const text of texts)
    for (const feature of featuresOf(text)) counts.set(feature, (counts.get(feature) ?? 0) + 1);
  if (counts.size === 0) return undefined;
  const commonest = [...counts].sort((a, b) => b[1] - a[1] || a[0] - b[0]).slice(0, MOST_FEATURES);
  return {
    format: 1,
    texts: texts.length,
    total: sum(counts.values()),
    features: commonest.map(([feature]) => feature),
    counts: commonest.map(([, count]) => count),
  };
}

/** Gives the part of a record that a user would send. */
function promptOf(record: DataRecord): string {
  if ("text" in record) return record.prompt ?? record.text;
  if ("ids" in record) return "";
  return record.messages.find(({ role }) => role === "user")?.content ?? "";
}

async function* linesOf(file: DataFile): AsyncGenerator<string> {
  let rest = "";
  for await (const chunk of file.text()) {
    rest += chunk;
    for (let end; (end = endOfLine(rest)) > 0; rest = rest.slice(end)) yield rest.slice(0, end);
  }
  yield rest;
}

function endOfLine(text: string): number {
  const end = text.slice(0, CHARACTERS_PER_TEXT).indexOf("\n") + 1;
  return end || (text.length >= CHARACTERS_PER_TEXT ? CHARACTERS_PER_TEXT : 0);
}

/** A source's first prompts or, of plain text, its first lines. `end` is in records or characters. */
export async function selectionTexts(file: DataFile, end = Infinity): Promise<string[]> {
  const texts: string[] = [];
  let position = 0;
  for await (const item of file.hasRecords ? file.records() : linesOf(file)) {
    const text = typeof item === "string" ? item : promptOf(item);
    if (text.trim()) texts.push(text.slice(0, CHARACTERS_PER_TEXT));
    position += typeof item === "string" ? item.length : 1;
    if (texts.length === MOST_TEXTS || position >= end) break;
  }
  return texts;
}

async function readProfile(folder: Folder, path: string): Promise<Profile> {
  const profile = await readJsonObject(folder, path);
  if (Value.Check(Profile, profile) && profile.features.length === profile.counts.length)
    return profile;
  throw new InputError(
    `${path} is damaged, or of a later release. Give the stack that member's text.`,
  );
}

/** The share of a new prompt's features that a member has seen, by Good and Turing's estimate. */
function usualCoverage({ counts, total }: Profile): number {
  return sum(counts.filter((count) => count > 1)) / total;
}

export class MemberSelector {
  private readonly names: string[];
  private readonly shares: Map<number, number>[];
  private readonly leastCoverages: number[];

  constructor(profiles: ReadonlyMap<string, Profile>) {
    const all = [...profiles.values()];
    this.names = [...profiles.keys()];
    this.shares = all.map(
      ({ features, counts, total }) =>
        new Map(features.map((feature, at) => [feature, counts[at] / total])),
    );
    this.leastCoverages = all.map((profile) =>
      Math.min(LEAST_FAMILIARITY * usualCoverage(profile), ENOUGH_COVERAGE),
    );
  }

  private isFamiliar(features: readonly number[]): boolean {
    return this.shares.some((shares, at) => {
      const known = features.filter((feature) => shares.has(feature));
      return known.length > this.leastCoverages[at] * features.length;
    });
  }

  /** A prompt like none of the texts goes to the base. */
  select(prompt: string): string {
    const features = [...featuresOf(prompt)];
    if (!this.isFamiliar(features)) return BASE;
    const scores = this.names.map(() => 0);
    for (const feature of features) {
      const own = this.shares.map((shares) => shares.get(feature) ?? 0);
      const common = mean(own);
      if (common === 0) continue;
      own.forEach(
        (share, at) => (scores[at] += Math.log((1 - SMOOTHING) * share + SMOOTHING * common)),
      );
    }
    return this.names[argMax(scores)];
  }
}

export function profilePlace(name: string): string {
  return memberPlace(name, MEMBER_PROFILE_FILE);
}

/** A stack of an earlier release has the profile among the member's own files. */
export function hasProfile({ profile, files }: Member): boolean {
  return profile !== undefined || MEMBER_PROFILE_FILE in files;
}

/** Reads whichever of the members' profiles a folder has. */
export async function readProfiles(
  folder: Folder,
  names: readonly string[],
): Promise<Map<string, Profile>> {
  const profiles = new Map<string, Profile>();
  for (const name of names) {
    const path = profilePlace(name);
    if (findFile(folder, path)) profiles.set(name, await readProfile(folder, path));
  }
  return profiles;
}
