import { Readable } from "node:stream";
import { whyWithheld } from "../api/acceptance";
import type { NewStack } from "../api/stack-schemas";
import { inField, InputError } from "../compression/errors";
import { PROFILE_KIND } from "../compression/stacks/member-selection";
import type { Artifact } from "../platform/artifacts";
import type { Platform, Project } from "../platform/platform";
import { findModel } from "./model-names";
import type { RunTask } from "./planning/planner";
import { HttpError } from "./problems";
import { STACK_KIND, withProfiles } from "./stacks";

/** Gives the artifact of each name in the request. */
async function artifactsOf(
  project: Project,
  { base, members, texts = {} }: NewStack,
  run: RunTask,
): Promise<Map<string, Artifact>> {
  const names = [
    ["base", base] as const,
    ...Object.entries(members).map(([name, id]) => [`members.${name}`, id] as const),
    ...Object.entries(texts).map(([name, id]) => [`texts.${name}`, id] as const),
  ];
  const artifacts = new Map<string, Artifact>();
  for (const [field, id] of names) {
    if (!id) continue;
    const artifact = await inField(field, () => findModel(project, id, run));
    if (!artifact) {
      throw new InputError(
        `There is no artifact ${id}, and no job of that id has a checkpoint.`,
        field,
      );
    }
    const withheld = whyWithheld(artifact);
    if (withheld) throw new InputError(withheld, field);
    artifacts.set(id, await withProfiles(project, artifact));
  }
  return artifacts;
}

/** The artifacts that the request names become the stack's parents. */
export async function buildStack(
  { store, holds }: Platform,
  project: Project,
  request: NewStack,
  run: RunTask,
): Promise<Artifact> {
  const artifacts = await artifactsOf(project, request, run);
  const { files, profiles, newTexts, memberNames } = await run("stack", { ...request, artifacts });

  // A stack's sources may be deleted at any time, so their files are held before they are counted on.
  const holder = { project: project.name };
  const hashes = [...new Set([...files, ...profiles].map(({ sha256 }) => sha256))];
  await holds.take(holder, hashes);
  for (const text of newTexts) await store.put(Readable.from([Buffer.from(text)]));
  for (const sha256 of hashes) {
    if ((await store.sizeOf(sha256)) === undefined)
      throw new HttpError(422, "An artifact that the stack names has just been deleted.");
  }

  const parents = new Set([...artifacts.values()].map(({ id }) => id.split(":")[0]));
  const name = request.name ?? memberNames.join(", ").slice(0, 255);
  const stack = await project.artifacts.create(STACK_KIND, files, [...parents], { name });
  if (profiles.length > 0) {
    const label = `${name}, word counts`;
    await project.artifacts.create(PROFILE_KIND, profiles, [stack.id], { name: label });
  }
  await holds.release(holder, hashes);
  return stack;
}
