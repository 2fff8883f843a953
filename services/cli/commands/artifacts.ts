import { resolve } from "node:path";
import { type Client, isActive } from "../../api";
import { whyWithheld } from "../../api/acceptance";
import { InputError } from "../../compression/errors";
import { say } from "../../platform/say";
import { withClient } from "../connection";
import { download } from "../download";
import { printable, printResult, type OutputOptions } from "../output";
import { pullRate } from "../pull-rate";
import { checkSize, identify, upload } from "../upload";

const unfinished = (transfer: string): string =>
  `The ${transfer} is unfinished. The same command goes on from here.`;

export async function push(path: string, options: OutputOptions): Promise<void> {
  const kind = await identify(resolve(path));
  await checkSize(resolve(path), kind);
  const artifact = await withClient(
    (client, signal) => upload(client, resolve(path), kind, signal),
    unfinished("upload"),
  );
  printResult(options, artifact, artifact.id);
}

/** A job's id stands for its checkpoint. */
async function artifactIdOf(client: Client, id: string): Promise<string> {
  const job = await client.findJob(id);
  if (!job) return id;
  if (job.checkpoint) return job.checkpoint;
  if (job.report)
    throw new InputError(
      `The checkpoint of job ${id} has been deleted. Run its recipe again to make a new one.`,
    );
  const state =
    job.status === "failed" ? "failed" : `${isActive(job) ? "is still" : "was"} ${job.status}`;
  throw new InputError(`Job ${id} has no checkpoint: it ${state}.`);
}

export async function pull(
  given: string,
  options: OutputOptions & { out: string; rate?: number; belowFloor?: boolean },
): Promise<void> {
  const id = given.replace(/^artifact:/, "");
  const out = resolve(options.out);
  const artifact = await withClient(async (client, signal) => {
    const stored = await artifactIdOf(client, id);
    const found = await client.artifact(stored);
    const withheld = whyWithheld(found);
    if (withheld && !options.belowFloor)
      throw new InputError(`${withheld} To pull it just this once, add --below-floor.`);
    if (found.failure) say(printable(`Warning: ${found.failure.message}`));
    return options.rate === undefined
      ? download(client, stored, out, signal)
      : pullRate(client, stored, options.rate, out, signal);
  }, unfinished("download"));
  printResult(options, { ...artifact, out }, out);
}

export async function accept(given: string, options: OutputOptions): Promise<void> {
  const id = given.replace(/^artifact:/, "");
  const artifact = await withClient(async (client) =>
    client.acceptArtifact(await artifactIdOf(client, id)),
  );
  const outcome = artifact.failure ? "can now be pulled, served and stacked" : "missed no floor";
  printResult(options, artifact, `The artifact ${artifact.id} ${outcome}.`);
}

export async function remove(given: string, options: OutputOptions): Promise<void> {
  const id = given.replace(/^artifact:/, "");
  const deleted = await withClient(async (client) => {
    const isJob = (await client.findJob(id)) !== undefined;
    await (isJob ? client.deleteJob(id) : client.deleteArtifact(id));
    return isJob ? "job" : "artifact";
  });
  printResult(options, { id, deleted }, `The ${deleted} ${id} is deleted.`);
}
