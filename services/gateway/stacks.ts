/** Reads a project's stacks, and finds their members as if they were artifacts. */
import { LRUCache } from "lru-cache";
import { InputError } from "../compression/errors";
import { BASE, checkpointFiles, type Manifest, readStack } from "../compression/stacks/manifest";
import {
  MEMBER_PROFILE_FILE,
  MemberSelector,
  PROFILE_KIND,
  profilePlace,
  readProfiles,
} from "../compression/stacks/member-selection";
import { type Artifact, digestOfFiles } from "../platform/artifacts";
import type { Project } from "../platform/platform";

export const STACK_KIND = "delta-stack";

/** Caches by the artifact's digest. Its files never change, and the caller has checked its project. */
function remembered<Value extends object>(
  max: number,
  read: (project: Project, stack: Artifact) => Promise<Value>,
): (project: Project, stack: Artifact) => Promise<Value> {
  const known = new LRUCache<string, Promise<Value>>({ max });
  return (project, stack) => {
    const value = known.get(stack.digest) ?? read(project, stack);
    known.set(stack.digest, value);
    value.catch(() => known.delete(stack.digest));
    return value;
  };
}

export const manifestOf = remembered<Manifest>(256, ({ artifacts }, stack) =>
  readStack(artifacts.folder(stack)),
);

/** Gives a result, a stack or a stack's member with the files of its profiles among its own. */
export async function withProfiles(project: Project, artifact: Artifact): Promise<Artifact> {
  const [parent, ...names] = artifact.id.split(":");
  const { items } = await project.artifacts.list({ limit: 1 }, { kind: PROFILE_KIND, parent });
  const all = items.flatMap(({ files }) => files);
  const ofMember = (name: string) =>
    all
      .filter(({ path }) => path === profilePlace(name))
      .map((file) => ({ ...file, path: MEMBER_PROFILE_FILE }));
  const own = names.length > 0 ? ofMember(names.join(":")) : all;
  return { ...artifact, files: [...artifact.files, ...own] };
}

export const selectorOf = remembered<MemberSelector>(16, async (project, stack) => {
  const folder = project.artifacts.folder(await withProfiles(project, stack));
  const names = (await manifestOf(project, stack)).members.map(({ name }) => name);
  const profiles = await readProfiles(folder, names);
  if (profiles.size > 0) return new MemberSelector(profiles);
  throw new InputError(
    "No member has text to be selected by. Name a member, or make the stack again with `texts`.",
    "model",
  );
});

/** Gives a stack's member as an ordinary checkpoint. */
export async function memberOf(
  project: Project,
  stack: Artifact,
  name: string,
): Promise<Artifact | undefined> {
  const { base, members } = await manifestOf(project, stack);
  const member = name === BASE ? base : members.find((one) => one.name === name);
  if (!member) return undefined;
  const files = checkpointFiles(member, stack.files);
  return {
    id: `${stack.id}:${name}`,
    kind: name === BASE ? "model" : "checkpoint",
    name: stack.name ? `${stack.name}: ${name}` : name,
    digest: digestOfFiles(files),
    parents: [stack.id],
    files,
    createdAt: stack.createdAt,
    failure: null,
  };
}

/** An artifact by its id, or a stack's member as `ID:NAME`. */
export async function findWithMembers(project: Project, id: string): Promise<Artifact | undefined> {
  const [own, ...name] = id.split(":");
  const artifact = await project.artifacts.find(own);
  if (name.length === 0) return artifact;
  return artifact?.kind === STACK_KIND ? memberOf(project, artifact, name.join(":")) : undefined;
}

/** Also takes a recipe's `artifact:ID`, and a job's id for the job's checkpoint. */
export async function findByAnyName(project: Project, name: string): Promise<Artifact | undefined> {
  const id = name.replace(/^artifact:/, "");
  return (
    (await findWithMembers(project, id)) ??
    project.artifacts.find((await project.jobs.find(id))?.checkpointId ?? "")
  );
}
