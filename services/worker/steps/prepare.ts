/** The first step: fetches the model, and finds the faults that planning could not see. */
import { DATA_ROLES, type DataRole } from "../../compression/data/sample";
import { inField } from "../../compression/errors";
import type { DataReport } from "../../compression/evaluate/report";
import { modelFiles } from "../../compression/formats/model-files";
import { verifyWeights } from "../../compression/formats/verify-weights";
import { sum } from "../../compression/numbers";
import type { StepOutput } from "../../compression/recipe/steps";
import { hubFolder, HubUnavailableError } from "../../compression/sources/hub";
import { parseSource } from "../../compression/sources/source";
import type { Artifact, ArtifactFile } from "../../platform/artifacts";
import { WrongHashError } from "../../platform/store/errors";
import type { StepContext } from "../step-context";

/** Progress is reported in about this many steps. */
const DOWNLOAD_REPORTS = 50;

async function download(context: StepContext, repository: string, commit: string): Promise<string> {
  const { storage, signal } = context;
  const progress = context.progress.part(0, 0.7, "downloading");
  const folder = await hubFolder(repository, commit);
  const wanted = await modelFiles(folder);
  const total = sum(wanted.map((file) => file.bytes));
  let [received, reported] = [0, 0];

  async function* watched(path: string): AsyncGenerator<Uint8Array> {
    for await (const chunk of await folder.read(path)) {
      signal.throwIfAborted();
      received += chunk.length;
      if (received - reported >= total / DOWNLOAD_REPORTS) {
        progress.report(received / total);
        reported = received;
      }
      yield chunk;
    }
  }

  const files: ArtifactFile[] = [];
  for (const { path, bytes, sha256 } of wanted) {
    const damaged = new HubUnavailableError(`${path} of ${repository} arrived damaged.`);
    const blob = await storage.put(watched(path), sha256).catch((error: unknown) => {
      throw error instanceof WrongHashError ? damaged : error;
    });
    if (blob.bytes !== bytes) throw damaged;
    files.push({ path, ...blob });
  }
  return storage.publish("model", repository, files);
}

async function fetchModel(context: StepContext): Promise<Artifact> {
  const { storage } = context;
  const source = parseSource(context.plan.recipe.model);
  if (source.scheme === "artifact") return storage.artifact(source.id);
  if (source.scheme === "path") throw new Error("A plan names a path.");
  const { repository, revision } = source;
  const { value: id } = await storage.remember(
    { work: "download", repository, revision },
    () => context.meter.time("download", () => download(context, repository, revision)),
    (made) => [made],
  );
  return storage.artifact(id);
}

async function countSamples(
  context: StepContext,
  model: Artifact,
  role: DataRole,
): Promise<{ samples: number; tokens: number; cut: number }> {
  const inputs = { work: "count", model: model.digest, data: await context.data.cacheKey(role) };
  const { value } = await context.storage.remember(inputs, () =>
    context.inSession(async (session) => {
      const checkpoint = await context.workspace.checkpoint(model);
      const { samples, cut } = await context.data.load(role, session, checkpoint);
      return {
        samples: samples.length,
        tokens: sum(samples.map(({ tokens }) => tokens.length)),
        cut,
      };
    }),
  );
  return value;
}

export async function prepare(context: StepContext): Promise<StepOutput> {
  const model = await fetchModel(context);

  context.progress.part(0.7, 0.85, "checking the weights");
  await context.storage.remember({ work: "verify", model: model.digest }, async () => {
    const checkpoint = await context.workspace.checkpoint(model);
    await inField("model", () =>
      context.inSession((session) => verifyWeights(session, checkpoint)),
    );
    return true;
  });

  context.progress.part(0.85, 1, "tokenising");
  const data: DataReport = {};
  const warnings: string[] = [];
  for (const role of DATA_ROLES.filter((name) => context.plan.data[name])) {
    const { samples, tokens, cut } = await countSamples(context, model, role);
    const asked = context.data.roleOf(role);
    data[role] = { samples, tokens };
    if (asked.isCountGiven && asked.samples !== "all" && samples < asked.samples) {
      warnings.push(
        `The ${role} data has only ${samples} samples, of the ${asked.samples} asked for.`,
      );
    }
    if (cut > 0) {
      warnings.push(`${cut} of the ${samples} ${role} samples were cut to ${asked.length} tokens.`);
    }
  }
  return { model: model.id, data, warnings };
}
