/** What can be asked for completions. */
import { whyWithheld } from "../../api/acceptance";
import type { ServedModel } from "../../api/completion-schemas";
import { CONFIG_FILE } from "../../compression/checkpoint/model-files";
import { AUTO, BASE } from "../../compression/stacks/manifest";
import { hasProfile } from "../../compression/stacks/member-selection";
import type { Artifact } from "../../platform/artifacts";
import type { Project } from "../../platform/platform";
import { findModel } from "../model-names";
import type { RunTask } from "../planning/planner";
import { manifestOf, STACK_KIND } from "../stacks";

/** Only so many artifacts of each kind are listed, since OpenAI's list has no pages. */
const MOST_LISTED = 200;

function modelView(
  project: Project,
  { id, name, createdAt }: Artifact,
  ending?: string,
): ServedModel {
  return {
    id: ending ? `${id}:${ending}` : id,
    object: "model",
    created: Math.floor(createdAt.getTime() / 1000),
    owned_by: project.name,
    name: ending ? `${name || id}: ${ending}` : name,
  };
}

async function modelsIn(project: Project, artifact: Artifact): Promise<ServedModel[]> {
  if (whyWithheld(artifact)) return [];
  if (artifact.kind !== STACK_KIND)
    return artifact.files.some(({ path }) => path === CONFIG_FILE)
      ? [modelView(project, artifact)]
      : [];
  const { members } = await manifestOf(project, artifact);
  const hasTexts = members.some(hasProfile);
  const endings = [...members.map(({ name }) => name), ...(hasTexts ? [AUTO] : []), BASE];
  return endings.map((ending) => modelView(project, artifact, ending));
}

/** Takes every name that a completion takes, and gives it back as the model's id. */
export async function modelNamed(
  project: Project,
  name: string,
  run: RunTask,
): Promise<ServedModel | undefined> {
  const isAuto = name.endsWith(`:${AUTO}`);
  const artifact = await findModel(project, isAuto ? name.slice(0, -AUTO.length - 1) : name, run);
  if (!artifact) return undefined;
  const ending = isAuto ? AUTO : artifact.kind === STACK_KIND && BASE;
  const id = ending ? `${artifact.id}:${ending}` : artifact.id;
  const model = (await modelsIn(project, artifact)).find((one) => one.id === id);
  return model && { ...model, id: name };
}

export async function listModels(project: Project): Promise<ServedModel[]> {
  const pages = await Promise.all(
    [STACK_KIND, "checkpoint", "model"].map((kind) =>
      project.artifacts.list({ limit: MOST_LISTED }, { kind }),
    ),
  );
  const artifacts = pages.flatMap(({ items }) => items).sort((a, b) => +b.createdAt - +a.createdAt);
  return (await Promise.all(artifacts.map((artifact) => modelsIn(project, artifact)))).flat();
}
