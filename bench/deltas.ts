/**
 * Measures the quality, size and serving speed of a stack of one model's fine-tunes and adapters.
 */
import { Command } from "commander";
import { mkdir, mkdtemp, rm } from "node:fs/promises";
import { join, resolve } from "node:path";
import type { Artifact } from "../services/api";
import { withGateway, type Connection } from "../services/cli/connection";
import { download } from "../services/cli/download";
import { upload } from "../services/cli/upload";
import { sum } from "../services/compression/numbers";
import { formatBytes } from "../services/compression/quantities";
import { PROFILE_KIND } from "../services/compression/stacks/member-selection";
import { count, exitAfter } from "./arguments";
import { makeFineTunes, type TuningSettings } from "./deltas/fine-tunes";
import { servedBytes } from "./deltas/memory";
import { compareQuality, type QualitySettings } from "./deltas/quality";
import { compareBatches, compareSwitching, measureRouting } from "./deltas/serving";

type Settings = TuningSettings & QualitySettings;

function against(what: string, stack: number, copies: number): string {
  return `${what}: ${formatBytes(stack)} against ${formatBytes(copies)}, ${(copies / stack).toFixed(3)} times smaller`;
}

/** The store keeps a file once, however many artifacts name it. */
function storedBytes(artifacts: readonly Artifact[], ending = ""): number {
  const files = artifacts
    .flatMap((artifact) => artifact.files)
    .filter(({ path }) => path.endsWith(ending));
  return sum(new Map(files.map(({ sha256, bytes }) => [sha256, bytes])).values());
}

async function measure(connection: Connection, settings: Settings, scratch: string): Promise<void> {
  const { client } = connection;
  const { base, domains } = await makeFineTunes(connection, settings);
  const { text, deltas, adapters } = await compareQuality(connection, base, domains, settings);
  console.log(text);

  const { id: baseId } = await upload(client, base, "model");
  const stack = await client.createStack({ base: baseId, members: deltas });
  const ofAdapters = await client.createStack({ base: baseId, members: adapters });
  const copies: Artifact[] = [];
  for (const { full } of domains) copies.push(await upload(client, full, "model"));
  console.log(
    against(
      "Weights in the store",
      storedBytes([stack], ".safetensors"),
      storedBytes(copies, ".safetensors"),
    ),
  );
  console.log(against("All files in the store", storedBytes([stack]), storedBytes(copies)));
  const [profiles] = (await client.artifacts({ kind: PROFILE_KIND, parent: stack.id })).items;
  await download(client, profiles.id, join(scratch, "profiles"));
  console.log(await measureRouting(join(scratch, "profiles"), domains));

  const membersOf = ({ id }: Artifact): string[] => domains.map(({ name }) => `${id}:${name}`);
  const members = { deltas: membersOf(stack), adapters: membersOf(ofAdapters) };
  console.log(
    (
      await compareSwitching(
        client,
        baseId,
        copies.map(({ id }) => id),
        members,
      )
    ).join("\n"),
  );
  const all = Object.values(members).flatMap((models) =>
    models.map((model, at) => [model, domains[at]] as const),
  );
  console.log(await compareBatches(client, all));

  const pulled = domains.map(({ name }) => join(scratch, name));
  for (const [at, member] of members.deltas.entries()) await download(client, member, pulled[at]);
  const [shared, apart] = [
    await servedBytes(pulled, scratch),
    await servedBytes(
      domains.map(({ full }) => full),
      scratch,
    ),
  ];
  console.log(against("In memory, as counted", shared.tensors, apart.tensors));
  console.log(against("In memory, as the process grew", shared.process, apart.process));
}

async function main(settings: Settings): Promise<void> {
  await mkdir(settings.folder, { recursive: true });
  const scratch = await mkdtemp(join(settings.folder, "scratch-"));
  try {
    await withGateway({ workers: 1 }, (connection) => measure(connection, settings, scratch));
  } finally {
    await rm(scratch, { recursive: true, force: true });
  }
}

const program = new Command("npm run bench:deltas --")
  .requiredOption("--model <source>", "a folder, or hf:OWNER/NAME")
  .requiredOption(
    "--domains <files...>",
    "JSON lines of prompts and answers; the last 200 of each are held out",
  )
  .requiredOption("--folder <dir>", "keeps the base and the fine-tunes, for another run", (path) =>
    resolve(path),
  )
  .option("--tuning-steps <n>", "training steps of each fine-tune and adapter", count, 60)
  .option("--rank <n>", "LoRA rank of the adapters", count, 16)
  .option("--steps <n>", "training steps to distill each delta", count, 16)
  .option("--batch <n>", "batch size", count, 4)
  .option("--length <tokens>", "sequence length", count, 128)
  .option("--evaluation-samples <n>", "number of samples from each domain", count, 40)
  .parse();

exitAfter(program, main(program.opts<Settings>()));
