import { resolve } from "node:path";
import { InputError } from "../../compression/errors";
import { withClient } from "../connection";
import { download } from "../download";
import { printResult, type OutputOptions } from "../output";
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
export async function pull(
  given: string,
  options: OutputOptions & { out: string; rate?: number },
): Promise<void> {
  const id = given.replace(/^artifact:/, "");
  const out = resolve(options.out);
  const artifact = await withClient(async (client, signal) => {
    const job = await client.findJob(id);
    if (job && !job.checkpoint)
      throw new InputError(`Job ${id} has no checkpoint: it is ${job.status}.`);
    const stored = job?.checkpoint ?? id;
    return options.rate === undefined
      ? download(client, stored, out, signal)
      : pullRate(client, stored, options.rate, out, signal);
  }, unfinished("download"));
  printResult(options, { ...artifact, out }, out);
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
