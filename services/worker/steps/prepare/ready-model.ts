/**
 * Gives the model that a job works on: the one that its recipe names, with any files repaired.
 * Every later step copies that model's tokenizer and generation settings, so all of them agree.
 */
import { writeFile } from "node:fs/promises";
import { join } from "node:path";
import { endTokensOf, generationFileWith } from "../../../compression/checkpoint/end-tokens";
import { coreFiles, GENERATION_FILE } from "../../../compression/checkpoint/model-files";
import { writeRepairs } from "../../../compression/checkpoint/repair";
import { takenFromAdapter } from "../../../compression/checkpoint/tokenizer-files";
import { verifyWeights } from "../../../compression/checkpoint/verify-weights";
import { InputError } from "../../../compression/errors";
import type { FolderFile } from "../../../compression/sources/folder";
import type { Session } from "../../../compression/tensor/session";
import { type Artifact, type ArtifactFile, digestOfFiles } from "../../../platform/artifacts";
import type { StepContext } from "../../step-context";
import { modelFilesOf } from "../../workspace";

/** Part of the cache key: raise it when a check or a repair is added. */
const VERIFY_VERSION = 3;

export interface ReadyModel {
  model: Artifact;
  /** The tokens with which the tokenizer ends a text or a turn, and at which the model does not stop. */
  unheededEndings: number[];
  warnings: string[];
}

/** Gives the same artifact if nothing changes. */
async function withFiles(
  { storage }: StepContext,
  model: Artifact,
  added: readonly ArtifactFile[],
  removed: readonly FolderFile[] = [],
): Promise<Artifact> {
  const own = await modelFilesOf(storage, model);
  const gone = new Set([...added, ...removed].map(({ path }) => path));
  const files = [...own.filter(({ path }) => !gone.has(path)), ...added];
  if (digestOfFiles(files) === digestOfFiles(own)) return model;
  return storage.artifact(await storage.publish("model", model.name, files, [model.id]));
}

async function repairAndVerify(context: StepContext, session: Session, given: Artifact) {
  const { storage, workspace } = context;
  const describe = async (model: Artifact) =>
    session.call("describeTokenizer", { folder: await workspace.pathOf(model) });
  const [checkpoint, folder] = [await workspace.checkpoint(given), await workspace.newFolder()];
  const warnings = await writeRepairs(session, checkpoint, await describe(given), folder);
  const removed = checkpoint.repairs.hasOtherNames ? await coreFiles(storage.folder(given)) : [];
  const model = await withFiles(context, given, await workspace.store(folder), removed);

  const { hasWrongClass, endOfTurn, namedTokens } = await describe(model);
  if (hasWrongClass) {
    throw new InputError(
      "transformers loads the tokenizer of this model type in a class that loses text with this " +
        "tokenizer.json. Copy the original model's tokenizer files.",
    );
  }
  const repaired = await workspace.checkpoint(model);
  await verifyWeights(session, repaired);
  const heeded = await endTokensOf(repaired.folder, repaired.layout.config);
  const endings = new Set<number | undefined>([endOfTurn, namedTokens.eos]);
  const unheededEndings = [...endings]
    .filter((token) => token !== undefined)
    .filter((token) => !heeded.includes(token) && token < repaired.layout.vocabulary);
  return { repairedId: model === given ? undefined : model.id, unheededEndings, warnings };
}

/** Refuses a tokenizer or weights that cannot work. */
export async function readyModel(context: StepContext, given: Artifact): Promise<ReadyModel> {
  const { storage } = context;
  const { value } = await storage.remember(
    { work: "verify", version: VERIFY_VERSION, model: given.digest },
    () => context.inSession((session) => repairAndVerify(context, session, given)),
    ({ repairedId }) => (repairedId ? [repairedId] : []),
  );
  const { repairedId, ...rest } = value;
  return { model: repairedId ? await storage.artifact(repairedId) : given, ...rest };
}

async function withEndTokens(
  context: StepContext,
  model: Artifact,
  tokens: readonly number[],
): Promise<Artifact> {
  if (tokens.length === 0) return model;
  const { workspace } = context;
  const [{ folder, layout }, target] = [
    await workspace.checkpoint(model),
    await workspace.newFolder(),
  ];
  const text = await generationFileWith(folder, layout.config, tokens);
  await writeFile(join(target, GENERATION_FILE), text);
  return withFiles(context, model, await workspace.store(target));
}

/** An adapter was trained with the tokenizer and the chat template that were saved beside it. */
export async function readyModelFor(
  context: StepContext,
  base: Artifact,
  adapter: Artifact,
): Promise<ReadyModel> {
  const { storage } = context;
  const { added, removed } = await takenFromAdapter(storage.folder(base), storage.folder(adapter));
  if (added.length === 0) return readyModel(context, base);
  const files = adapter.files.filter(({ path }) => added.some((file) => file.path === path));
  const ready = await readyModel(context, await withFiles(context, base, files, removed));
  const model = await withEndTokens(context, ready.model, ready.unheededEndings);
  return { ...ready, model, unheededEndings: [] };
}

/** A model that is tuned to write an end token must also stop at it, as a base model may not. */
export async function withTaughtEndings(
  context: StepContext,
  { model, unheededEndings }: ReadyModel,
): Promise<Artifact> {
  const { plan, storage, data, workspace } = context;
  const isTuned = plan.stages.some((stage) => stage.addsTuning && stage.data.includes("training"));
  if (!isTuned || unheededEndings.length === 0) return model;
  const key = { work: "endings", model: model.digest, data: await data.cacheKey("training") };
  const { value: taught } = await storage.remember(key, () =>
    context.inSession(async (session) => {
      const { samples } = await data.load("training", session, await workspace.checkpoint(model));
      return unheededEndings.filter((ending) =>
        samples.some(({ tokens, firstScored }) => tokens.includes(ending, firstScored)),
      );
    }),
  );
  return withEndTokens(context, model, taught);
}
