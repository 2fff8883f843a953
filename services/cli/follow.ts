/** Watches a job to its end, and shows what came of it. */
import { setTimeout as sleep } from "node:timers/promises";
import { isActive, type Job, type Report } from "../api";
import { InputError } from "../compression/errors";
import { outcomeOf } from "../compression/recipe/outcome";
import { beforeAndAfter, byPruningRate, timeSpent } from "../compression/recipe/summary";
import { alertsOf, littleTextWarning, otherWarnings } from "../compression/recipe/verdict";
import type { Connection } from "./connection";
import { InterruptedError } from "./interruption";
import { JobProgress } from "./job-progress";
import { table, warningLines } from "./output";

const WAITING_POLL_MS = 2000;

/** Says why a job waits, whenever it does. An embedded platform will get no larger worker. */
async function explainWaits(
  { client, isEmbedded }: Connection,
  id: string,
  progress: JobProgress,
  signal: AbortSignal,
): Promise<never> {
  for (let said: string | undefined; ;) {
    await sleep(WAITING_POLL_MS, undefined, { signal });
    const { waiting } = await client.job(id);
    if (waiting?.reason === "memory" && isEmbedded) {
      throw new InputError(`Job ${id} does not fit. ${waiting.message}`);
    }
    const message = waiting?.message;
    if (message && message !== said && !signal.aborted) progress.say(message);
    said = message;
  }
}

async function showEvents(connection: Connection, job: Job): Promise<void> {
  const progress = new JobProgress(job);
  const ended = new AbortController();
  const signal = AbortSignal.any([connection.signal, ended.signal]);
  let isConnected = true;
  function onConnection(isOpen: boolean): void {
    if (isConnected && !isOpen) progress.say("The connection broke. Trying again...");
    isConnected = isOpen;
  }
  async function show(): Promise<void> {
    const events = connection.client.events(job.id, signal, { onConnection });
    for await (const event of events) progress.show(event);
  }
  try {
    await Promise.race([show(), explainWaits(connection, job.id, progress, signal)]);
  } finally {
    ended.abort();
    progress.close();
  }
}

export const goesOn = (id: string): string =>
  `Job ${id} goes on. \`espalier watch ${id}\` follows it, and \`espalier cancel ${id}\` stops it.`;

/** Gives the job as it ended. `onInterrupt` deals with it after a Ctrl-C, and says what became of it. */
export async function follow(
  connection: Connection,
  job: Job,
  onInterrupt: () => Promise<string> | string,
): Promise<Job> {
  try {
    await showEvents(connection, job);
  } catch (error) {
    if (connection.signal.aborted) throw new InterruptedError(await onInterrupt());
    if (error instanceof InputError) await connection.client.cancel(job.id);
    throw error;
  }
  return isActive(job) ? connection.client.job(job.id) : job;
}

/** Throws for a job that left no result. */
export function reportOf({ id, status, error, report }: Job): Report {
  if (report) return report;
  if (!error) throw new Error(`Job ${id} was ${status}.`);
  const message = `Job ${id} failed in ${error.step}: ${error.message}`;
  throw error.kind === "input" ? new InputError(message) : new Error(message);
}

/** What the stages that choose their own pipeline chose, as a recipe takes it. */
function chosenRecipes({ stages }: Report): string[] {
  return stages.flatMap(({ method, details: { recipe } }) =>
    recipe
      ? [`${method} chose this. report.json has the runners-up.\n${JSON.stringify(recipe)}`]
      : [],
  );
}

/** `loading` says how to get and load the result. It follows the outcome, before any table. */
export function reportSections(report: Report, loading: readonly string[]): string[] {
  const littleText = littleTextWarning(report);
  const rates = byPruningRate(report);
  return [
    ...alertsOf(report),
    outcomeOf(report)
      .map(([label, text]) => `${label}: ${text}`)
      .join("\n"),
    ...warningLines(littleText ? [littleText] : []),
    ...loading,
    table(beforeAndAfter(report)),
    ...(rates.length > 0 ? [table(rates)] : []),
    ...chosenRecipes(report),
    ...(report.performance ? [timeSpent(report.performance)] : []),
    ...warningLines(otherWarnings(report)),
  ];
}
