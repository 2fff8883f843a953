/** Finds jobs and artifacts by the words that a user types. Each word must match. */
import type { Prisma } from "../generated/client";

/** What a job reads or fetches under these kinds says nothing of its methods. */
const INPUT_KINDS = ["model", "dataset"];

/**
 * Gives texts as the `keywords` columns hold them. Postgres changes the case of ASCII alone under
 * the C locale, so the case is folded here.
 */
export function keywordsOf(...texts: string[]): string {
  return texts.join("\n").normalize("NFKC").toLowerCase().replaceAll("ς", "σ");
}

function wordsOf(search: string): string[] {
  const words = keywordsOf(search).match(/\S+/g) ?? [];
  // Prisma passes these signs on to LIKE, where they are wildcards.
  return words.map((word) => word.replace(/[\\%_]/g, "\\$&"));
}

const inKeywords = (word: string) => ({ keywords: { contains: word } });
const startsId = (word: string) => ({ id: { startsWith: word.replace(/^artifact:(?=.)/, "") } });

function describesJob(word: string): Prisma.JobWhereInput {
  const model = { kind: { not: "dataset" }, ...inKeywords(word) };
  return { OR: [inKeywords(word), { artifacts: { some: { isOutput: false, artifact: model } } }] };
}

/** Matches a part of a job's name, model or methods, or the start of its id or of an artifact's. */
export function jobsMatching(search: string): Prisma.JobWhereInput {
  const matching = (word: string): Prisma.JobWhereInput => {
    const { id: artifactId } = startsId(word);
    // A short word would match the start of one of a job's many artifact ids by chance.
    const byArtifact = word.length >= 8 ? [{ artifacts: { some: { artifactId } } }] : [];
    return { OR: [startsId(word), describesJob(word), ...byArtifact] };
  };
  return { AND: wordsOf(search).map(matching) };
}

/** Matches a part of an artifact's name or the start of its id, or else the job that made it. */
export function artifactsMatching(search: string): Prisma.ArtifactWhereInput {
  const madeBy = (job: Prisma.JobWhereInput) => ({ jobs: { some: { isOutput: true, job } } });
  const matching = (word: string): Prisma.ArtifactWhereInput => ({
    OR: [
      startsId(word),
      inKeywords(word),
      madeBy(startsId(word)),
      { kind: { notIn: INPUT_KINDS }, ...madeBy(describesJob(word)) },
    ],
  });
  return { AND: wordsOf(search).map(matching) };
}

/** Ids come from URLs, and Postgres refuses some characters outright. */
export function isId(text: string): boolean {
  return /^\w{1,64}$/.test(text);
}
