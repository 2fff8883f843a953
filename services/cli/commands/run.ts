import { randomUUID } from "node:crypto";
import { resolve } from "node:path";
import type { Job } from "../../api/schemas";
import { InputError } from "../../compression/errors";
import { beforeAndAfter, loadingSnippet, timeSpent } from "../../compression/evaluate/summary";
import { say } from "../../platform/runtime/say";
import { withGateway, type Connection } from "../connection";
import { checkDestination, download } from "../download";
import { InterruptedError, unlessAborted } from "../interruption";
import { JobProgress } from "../job-progress";
import { printResult, table, warningLines, type OutputOptions } from "../output";
import { planLocally, readRecipeFile, uploadSources } from "../recipe-file";

async function follow({ client, isEmbedded, signal }: Connection, id: string): Promise<Job> {
  const progress = new JobProgress();
  try {
    for await (const event of client.events(id, signal)) progress.show(event);
  } catch (error) {
    if (!signal.aborted) throw error;
    if (!isEmbedded) {
      throw new InterruptedError(`Job ${id} goes on. \`espalier cancel ${id}\` stops it.`);
    }
    await client.cancel(id);
    throw new InterruptedError(`Job ${id} is cancelled. Its finished stages stay in the cache.`);
  } finally {
    progress.close();
  }
  return client.job(id);
}

function failureOf({ id, status, error }: Job): Error {
  if (!error) return new Error(`Job ${id} was ${status}.`);
  const message = `Job ${id} failed in ${error.step}: ${error.message}`;
  return error.kind === "input" ? new InputError(message) : new Error(message);
}

export async function run(path: string, options: OutputOptions & { out: string }): Promise<void> {
  const recipe = await readRecipeFile(path);
  const out = resolve(options.out);
  await checkDestination(out);
  await planLocally(recipe);

  await withGateway({ workers: 1 }, async (connection) => {
    const { client, signal } = connection;
    const uploaded = await unlessAborted(uploadSources(client, recipe), signal);
    const { id } = await client.submit(uploaded, randomUUID());
    say(`Submitted job ${id} to ${client.url}`);

    const job = await follow(connection, id);
    if (!job.checkpoint || !job.report) throw failureOf(job);
    const { files } = await unlessAborted(download(client, job.checkpoint, out), signal);
    const needsLoader = files.some((file) => file.path.endsWith(".py"));
    const sections = [
      table(beforeAndAfter(job.report)),
      ...(job.report.performance ? [timeSpent(job.report.performance)] : []),
      ...warningLines(job.report.warnings),
      `The checkpoint is in ${out}. Load it with:`,
      loadingSnippet(out, needsLoader),
    ];
    printResult(options, { ...job, out }, `\n${sections.join("\n\n")}`);
  });
}
