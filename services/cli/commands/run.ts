import { resolve } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import type { Job } from "../../api/schemas";
import { InputError } from "../../compression/errors";
import { beforeAndAfter, loadingSnippet, timeSpent } from "../../compression/evaluate/summary";
import { say } from "../../platform/runtime/say";
import { withGateway, type Connection } from "../connection";
import { checkDestination, download } from "../download";
import { InterruptedError, unlessAborted } from "../interruption";
import { JobProgress } from "../job-progress";
import { printable, printResult, table, warningLines, type OutputOptions } from "../output";
import { planLocally, readRecipeFile, uploadSources } from "../recipe-file";

const WAITING_POLL_MS = 2000;

/** Says why a job waits, until it starts. An embedded stack will get no larger worker. */
async function untilStarted({ client, isEmbedded, signal }: Connection, id: string): Promise<void> {
  const giveUp = new AbortController();
  const started = (async () => {
    for await (const { status } of client.events(id, AbortSignal.any([signal, giveUp.signal]))) {
      if (status !== "queued") break;
    }
    return true;
  })();
  let said: string | undefined;
  try {
    while (!(await Promise.race([started, sleep(WAITING_POLL_MS, false, { ref: false })]))) {
      const { waiting } = await client.job(id);
      if (waiting?.reason === "memory" && isEmbedded) {
        await client.cancel(id);
        throw new InputError(`Job ${id} does not fit. ${waiting.message}`);
      }
      if (waiting && waiting.message !== said) say(printable(waiting.message));
      said = waiting?.message;
    }
  } finally {
    giveUp.abort();
  }
}

async function follow(connection: Connection, id: string): Promise<Job> {
  const { client, isEmbedded, signal } = connection;
  const progress = new JobProgress();
  try {
    await untilStarted(connection, id);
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

export async function run(
  path: string,
  options: OutputOptions & { out: string; priority?: number },
): Promise<void> {
  const recipe = await readRecipeFile(path);
  const out = resolve(options.out);
  await checkDestination(out);
  await planLocally(recipe);

  await withGateway({ workers: 1 }, async (connection) => {
    const { client, signal } = connection;
    const uploaded = await unlessAborted(uploadSources(client, recipe), signal);
    const { id } = await client.submit(uploaded, undefined, options.priority);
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
