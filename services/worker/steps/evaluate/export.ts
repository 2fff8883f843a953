/** Writes the result in the other formats that the recipe asks for. */
import { Readable } from "node:stream";
import type { Checkpoint } from "../../../compression/checkpoint/checkpoint";
import { EXPORTS } from "../../../compression/exports";
import type { AdapterBase } from "../../../compression/exports/format";
import {
  exportFolder,
  type ExportName,
  GGUF_NAMES,
  SHIPPED_BASE,
} from "../../../compression/exports/names";
import { hasAnotherBase } from "../../../compression/exports/plan-exports";
import type { Layout } from "../../../compression/model/layout";
import { sum } from "../../../compression/numbers";
import type { Progress } from "../../../compression/progress";
import type { LoadedExport } from "../../../compression/recipe/loading";
import { CARD_FILE, exportCard } from "../../../compression/recipe/model-card";
import type { Plan } from "../../../compression/recipe/plan-recipe";
import type { ExportReport, Report } from "../../../compression/recipe/report";
import { parseSource } from "../../../compression/sources/source";
import type { Artifact, ArtifactFile } from "../../../platform/artifacts";
import type { StepContext } from "../../step-context";
import { checkSaved } from "./check";

function adapterBaseOf({ recipe, stages }: Plan, parent: Layout): AdapterBase {
  if (hasAnotherBase(parent, stages)) return { isShipped: true };
  const source = parseSource(recipe.model);
  return source.scheme === "hf" ? { repository: source.repository, revision: source.revision } : {};
}

function loadedOf(
  format: ExportName,
  { layout }: Checkpoint,
  files: readonly ArtifactFile[],
  base?: AdapterBase,
): LoadedExport {
  const splits = files.filter(({ path }) => GGUF_NAMES.test(path)).length;
  return {
    format,
    ...EXPORTS[format].loading?.(layout),
    ...(base?.isShipped && { base: SHIPPED_BASE }),
    ...(splits > 1 && { splits }),
  };
}

/** The card makes the artifact this job's own, under its name, even if its weights were cached. */
async function publishExport(
  { storage, plan: { recipe } }: StepContext,
  { result, report, own }: { result: Artifact; report: Report; own: LoadedExport },
  files: readonly ArtifactFile[],
): Promise<string> {
  const card = await storage.put(Readable.from([Buffer.from(exportCard(recipe, report, own))]));
  const all = [...files.filter(({ path }) => path !== CARD_FILE), { path: CARD_FILE, ...card }];
  return storage.publish(
    "export",
    `${recipe.name}, as ${own.format}`,
    all,
    [result.id],
    report.verdict?.failure,
  );
}

interface Exported {
  exports: ExportReport[];
  /** The exports' files again, as the result holds them. */
  files: ArtifactFile[];
  /** Those that the plan could not give. */
  warnings: string[];
}

/** Each export is an artifact of its own. */
export async function exportResult(
  context: StepContext,
  result: Artifact,
  checkpoint: Checkpoint,
  progress: Progress,
  report: Report,
): Promise<Exported> {
  const { storage, workspace, plan, outputs } = context;
  const { exports: formats } = plan.recipe;
  const parent = await workspace.checkpoint(await storage.artifact(outputs[0].model));
  const exported: Exported = { exports: [], files: [], warnings: [] };
  for (const [index, format] of formats.entries()) {
    const writer = EXPORTS[format];
    const base = writer.namesItsBase ? adapterBaseOf(plan, parent.layout) : undefined;
    const publish = (made: readonly ArtifactFile[]) =>
      publishExport(
        context,
        { result, report, own: loadedOf(format, checkpoint, made, base) },
        made,
      );
    async function write(): Promise<{ id: string; warnings: string[] }> {
      const part = progress.part(
        index / formats.length,
        (index + 1) / formats.length,
        `exporting ${format}`,
      );
      const path = await workspace.newFolder();
      const warnings = await context.inSession(async (session) => {
        await writer.write(session, checkpoint, path, part, base);
        return writer.review?.(session, checkpoint, { path, fingerprint: report.fingerprint });
      });
      return { id: await publish(await workspace.store(path)), warnings: warnings ?? [] };
    }
    const key = { work: "export", format, version: writer.version, model: result.digest, base };
    const { value } = await storage.remember(key, write, ({ id }) => [id]);
    const artifact = await storage.artifact(
      await publish((await storage.artifact(value.id)).files),
    );
    if (!writer.embedsTokenizer) await checkSaved(context, artifact);

    const weights = artifact.files.filter(({ path }) => /^[^/]+\.(safetensors|gguf)$/.test(path));
    const bytes = sum(weights.map((file) => file.bytes));
    exported.exports.push({
      ...loadedOf(format, checkpoint, artifact.files, base),
      artifact: artifact.id,
      bytes,
    });
    exported.warnings.push(...value.warnings.filter((one) => !plan.warnings.includes(one)));
    exported.files.push(
      ...artifact.files.map((file) => ({ ...file, path: `${exportFolder(format)}/${file.path}` })),
    );
  }
  return exported;
}
