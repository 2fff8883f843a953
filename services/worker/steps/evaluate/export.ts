/** Writes the result in the other formats that the recipe asks for. */
import { Readable } from "node:stream";
import type { Checkpoint } from "../../../compression/checkpoint/checkpoint";
import { EXPORTS } from "../../../compression/exports";
import { exportFolder, type ExportName } from "../../../compression/exports/names";
import { sum } from "../../../compression/numbers";
import type { Progress } from "../../../compression/progress";
import { CARD_FILE, exportCard } from "../../../compression/recipe/model-card";
import type { Plan } from "../../../compression/recipe/plan-recipe";
import type { ExportReport, Report } from "../../../compression/recipe/report";
import { parseSource } from "../../../compression/sources/source";
import type { Artifact, ArtifactFile } from "../../../platform/artifacts";
import type { StepContext } from "../../step-context";

/** The hub model that the result's adapters lie on, if no stage has changed its weights. */
function hubBase({ recipe, stages }: Plan): string | undefined {
  const source = parseSource(recipe.model);
  const isUntouched = stages.every(({ onlyAddsAdapters }) => onlyAddsAdapters);
  return source.scheme === "hf" && isUntouched ? source.repository : undefined;
}

/** The card makes the artifact this job's own, under its name, even if its weights were cached. */
async function publishExport(
  { storage, plan: { recipe } }: StepContext,
  { result, report, format }: { result: Artifact; report: Report; format: ExportName },
  files: readonly ArtifactFile[],
): Promise<string> {
  const card = await storage.put(Readable.from([Buffer.from(exportCard(recipe, report, format))]));
  const all = [...files.filter(({ path }) => path !== CARD_FILE), { path: CARD_FILE, ...card }];
  return storage.publish(
    "export",
    `${recipe.name}, as ${format}`,
    all,
    [result.id],
    report.verdict?.failure,
  );
}

/** Each export is an artifact of its own. `files` lists their files again, as the result holds them. */
export async function exportResult(
  context: StepContext,
  result: Artifact,
  checkpoint: Checkpoint,
  progress: Progress,
  report: Report,
): Promise<{ exports: ExportReport[]; files: ArtifactFile[] }> {
  const { storage, workspace, plan } = context;
  const { exports: formats } = plan.recipe;
  const exports: ExportReport[] = [];
  const files: ArtifactFile[] = [];
  for (const [index, format] of formats.entries()) {
    const base = EXPORTS[format].namesItsBase ? hubBase(plan) : undefined;
    const publish = (made: readonly ArtifactFile[]) =>
      publishExport(context, { result, report, format }, made);
    async function write(): Promise<string> {
      const part = progress.part(
        index / formats.length,
        (index + 1) / formats.length,
        `exporting ${format}`,
      );
      const folder = await workspace.newFolder();
      await context.inSession((session) =>
        EXPORTS[format].write(session, checkpoint, folder, part, base),
      );
      return publish(await workspace.store(folder));
    }
    const key = {
      work: "export",
      format,
      version: EXPORTS[format].version,
      model: result.digest,
      base,
    };
    const { value } = await storage.remember(key, write, (made) => [made]);
    const id = await publish((await storage.artifact(value)).files);
    const artifact = await storage.artifact(id);
    const weights = artifact.files.filter(({ path }) => /\.(safetensors|gguf)$/.test(path));
    exports.push({ format, artifact: id, bytes: sum(weights.map(({ bytes }) => bytes)) });
    files.push(
      ...artifact.files.map((file) => ({ ...file, path: `${exportFolder(format)}/${file.path}` })),
    );
  }
  return { exports, files };
}
