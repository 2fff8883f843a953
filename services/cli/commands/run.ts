import { resolve } from "node:path";
import { isActive, type Job } from "../../api";
import { InputError } from "../../compression/errors";
import { leastMemory, shortageUnder } from "../../compression/recipe/budget";
import { hasLoader, resultSnippets } from "../../compression/recipe/loading";
import type { Recipe } from "../../compression/recipe/schema";
import { say } from "../../platform/say";
import { setting } from "../../platform/settings";
import { type Connection, withGateway } from "../connection";
import { download } from "../download";
import { follow, goesOn, reportOf, reportSections } from "../follow";
import { unlessAborted } from "../interruption";
import { type OutputOptions, printResult } from "../output";
import { checkDestination } from "../pulled/destination";
import { planLocally, readRecipeFile, uploadSources } from "../recipe-file";

const pullHint = (id: string): string =>
  `\`espalier pull ${id} --out DIR\` fetches its checkpoint.`;

/** Pulls the result if there is a folder for it, and prints the report. */
async function deliver(
  { client, signal }: Connection,
  job: Job,
  options: OutputOptions,
  out?: string,
): Promise<void> {
  const report = reportOf(job);
  const loading: string[] = [];
  if (out) {
    if (!job.checkpoint) throw new Error(`The checkpoint of job ${job.id} has been deleted.`);
    const { files } = await unlessAborted(
      download(client, job.checkpoint, out, signal),
      signal,
      `Job ${job.id} has ended, and its download is unfinished. ` +
        `\`espalier pull ${job.id}\` with the same --out goes on from here.`,
    );
    const snippets = resultSnippets(out, hasLoader(files), { recipe: job.recipe, report });
    loading.push(
      `The checkpoint is in ${out}.`,
      ...snippets.map(({ label, code }) => `${label}:\n${code}`),
    );
  } else if (job.checkpoint) {
    loading.push(pullHint(job.id));
  }
  if (job.error && job.checkpoint)
    loading.push(`The gateway holds it back until you run \`espalier accept ${job.id}\`.`);
  printResult(options, { ...job, out }, `\n${reportSections(report, loading).join("\n\n")}`);
  if (job.error)
    throw new Error(`Job ${job.id} failed, and its result is kept. ${job.error.message}`);
}

/** A job cannot outlast a platform that is embedded in the command. */
async function leave({ client, isEmbedded }: Connection, id: string): Promise<string> {
  if (!isEmbedded) return goesOn(id);
  const { status } = await client.cancel(id);
  if (status === "succeeded") return `Job ${id} had just succeeded. ${pullHint(id)}`;
  if (status === "failed") return `Job ${id} had just failed. \`espalier logs ${id}\` says why.`;
  return `Job ${id} is cancelled. Its finished stages stay in the cache.`;
}

export interface RunOptions extends OutputOptions {
  out: string;
  priority?: number;
}

export async function run(path: string, options: RunOptions): Promise<void> {
  await runRecipe(await readRecipeFile(path), options);
}

/** The recipe's paths must be absolute. */
export async function runRecipe(recipe: Recipe, options: RunOptions): Promise<void> {
  const out = resolve(options.out);
  await checkDestination(out, recipe);
  const plan = await planLocally(recipe);
  // An embedded platform gets no larger worker. Without a budget, its worker may have a GPU.
  const budget = setting("ESPALIER_URL") ? undefined : setting("ESPALIER_MEMORY");
  const ranks = setting("ESPALIER_RANKS");
  const shortage =
    plan &&
    budget &&
    leastMemory(plan.memory.gpu, ranks) > budget &&
    shortageUnder(plan, budget, ranks);
  if (shortage) throw new InputError(shortage);

  await withGateway({ workers: 1 }, async (connection) => {
    const { client, signal } = connection;
    // Only the gateway can tell what has changed in a result that has no record of its files.
    await unlessAborted(checkDestination(out, recipe, client), signal);
    const uploaded = await unlessAborted(
      uploadSources(client, recipe, signal),
      signal,
      "No job was submitted. The same command goes on with the upload from here.",
    );
    const job = await client.submit(uploaded, undefined, options.priority);
    say(`Submitted job ${job.id} to ${client.url}`);
    const ended = await follow(connection, job, () => leave(connection, job.id));
    await deliver(connection, ended, options, out);
  });
}

export async function watch(id: string, options: OutputOptions & { out?: string }): Promise<void> {
  const out = options.out && resolve(options.out);
  if (out) await checkDestination(out);

  await withGateway({ workers: 0 }, async (connection) => {
    const job = await unlessAborted(connection.client.job(id), connection.signal);
    if (connection.isEmbedded && isActive(job)) {
      throw new Error(
        `Job ${id} is unfinished, and no platform is running it. \`espalier up\` goes on with it.`,
      );
    }
    await deliver(connection, await follow(connection, job, () => goesOn(id)), options, out);
  });
}
