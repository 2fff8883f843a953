import { createHash } from "node:crypto";
import type { NewStack } from "../../api/stack-schemas";
import { baseFolderOf } from "../../compression/checkpoint/model-files";
import { DataFile } from "../../compression/data/data-file";
import { inField, InputError } from "../../compression/errors";
import { requireKind } from "../../compression/sources/open";
import { type HashedFolder, StackDraft } from "../../compression/stacks/assemble";
import { readStack, STACK_FILE } from "../../compression/stacks/manifest";
import {
  MEMBER_PROFILE_FILE,
  profileOf,
  selectionTexts,
} from "../../compression/stacks/member-selection";
import { type Artifact, type ArtifactFile, storedFolder } from "../../platform/artifacts";
import type { BlobStore } from "../../platform/store/blob-store";
import { STACK_KIND } from "../stacks";

const NOT_YET_A_MEMBER =
  "It is a PEFT folder, which names no base. Run lora-quant on it, with bits: 16 to keep it as it is, and add the result.";

export interface StackRequest extends NewStack {
  /** The artifact of each name in the request, with its profiles. */
  artifacts: Map<string, Artifact>;
}

export interface AssembledStack {
  files: ArtifactFile[];
  profiles: ArtifactFile[];
  /** The contents of those files that are not in the store yet. */
  newTexts: string[];
  memberNames: string[];
}

/** Checks a stack's members against its base, and lists its files. It stores nothing. */
export class StackAssembly {
  private readonly newTexts: string[] = [];

  constructor(
    private readonly store: BlobStore,
    private readonly request: StackRequest,
  ) {}

  private find(id: string): Artifact {
    return this.request.artifacts.get(id) as Artifact;
  }

  private model(id: string): HashedFolder {
    const artifact = this.find(id);
    if (artifact.kind === "adapter") throw new InputError(NOT_YET_A_MEMBER);
    return storedFolder(requireKind(id, artifact, "model"), this.store);
  }

  private async draft({ base, members }: NewStack): Promise<StackDraft> {
    if (base === undefined) {
      const first = Object.values(members).find((id) => id !== null);
      const own = first && baseFolderOf(this.model(first));
      if (!own)
        throw new InputError("Name the base, or start the members with a delta or an adapter.");
      return StackDraft.on(own as HashedFolder);
    }
    const artifact = this.find(base);
    if (artifact.kind !== STACK_KIND) return StackDraft.on(this.model(base));
    const folder = storedFolder(artifact, this.store);
    return StackDraft.from(folder, await readStack(folder));
  }

  private newFile(path: string, text: string): ArtifactFile {
    this.newTexts.push(text);
    const sha256 = createHash("sha256").update(text).digest("hex");
    return { path, sha256, bytes: Buffer.byteLength(text) };
  }

  private async profile(id: string): Promise<ArtifactFile> {
    const dataset = requireKind(id, this.find(id), "dataset");
    const profile = profileOf(
      await selectionTexts(new DataFile(storedFolder(dataset, this.store))),
    );
    if (!profile) throw new InputError("It has no text. Give some of the member's prompts.");
    return this.newFile(MEMBER_PROFILE_FILE, JSON.stringify(profile));
  }

  async assemble(): Promise<AssembledStack> {
    const { request } = this;
    const draft = await inField("base", () => this.draft(request));
    for (const [name, id] of Object.entries(request.members)) {
      await inField(`members.${name}`, async () =>
        id === null ? draft.remove(name) : draft.add(name, this.model(id)),
      );
    }
    for (const [name, id] of Object.entries(request.texts ?? {}))
      await inField(`texts.${name}`, async () => draft.setProfile(name, await this.profile(id)));

    const { manifest, files, profiles } = draft.finish();
    files.push(this.newFile(STACK_FILE, `${JSON.stringify(manifest, null, 2)}\n`));
    return {
      files,
      profiles,
      newTexts: this.newTexts,
      memberNames: manifest.members.map(({ name }) => name),
    };
  }
}
