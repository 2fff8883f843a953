/** Makes a stack of the files that its base and its members have already. No weight is written. */
import { createHash } from "node:crypto";
import { inspectModel } from "../checkpoint/inspect-model";
import { baseFolderOf, modelFiles, sideFiles, weightFiles } from "../checkpoint/model-files";
import { InputError } from "../errors";
import { changeIn } from "../model/layered";
import type { Layout } from "../model/layout";
import type { Folder, FolderFile } from "../sources/folder";
import { requireSameShapes, requireSameTokenizer } from "./compatibility";
import {
  AUTO,
  BASE,
  checkpointFiles,
  type Manifest,
  type Member,
  memberPlace,
  STACK_FORMAT,
} from "./manifest";
import { MEMBER_PROFILE_FILE, profilePlace } from "./member-selection";

const MAX_MEMBERS = 1000;
const NAME = /^[A-Za-z0-9]([\w.-]{0,62}[A-Za-z0-9])?$/;

export interface HashedFile extends FolderFile {
  sha256: string;
}

export interface HashedFolder extends Folder {
  files: readonly HashedFile[];
}

/**
 * Gives the hash of the one weight file or, for shards, the hash of their sorted hashes, one per
 * line.
 */
async function baseHash(folder: Folder): Promise<string> {
  const hashes = (await weightFiles(folder)).map(({ sha256 = "" }) => sha256).sort();
  const lines = hashes.map((hash) => `${hash}\n`).join("");
  return hashes.length === 1 ? hashes[0] : createHash("sha256").update(lines).digest("hex");
}

export class StackDraft {
  private readonly members = new Map<string, Member>();
  private readonly files = new Map<string, HashedFile>();
  private readonly profiles = new Map<string, HashedFile>();
  private baseLayout?: Layout;

  private constructor(
    private readonly base: Manifest["base"],
    private readonly baseFolder: HashedFolder,
  ) {
    for (const file of baseFolder.files) this.keep(base.files[file.path], file);
  }

  static async on(given: HashedFolder): Promise<StackDraft> {
    const { layout, bytes } = await inspectModel(given);
    if (layout.base)
      throw new InputError("It is itself a delta or an adapter. Give its base, or leave this out.");
    const files = (await modelFiles(given)) as HashedFile[];
    const places = Object.fromEntries(files.map(({ path }) => [path, `${BASE}/${path}`]));
    return new StackDraft(
      { sha256: await baseHash(given), bytes, files: places },
      { ...given, files },
    );
  }

  /** `stack` also has its members' profiles, each in its member's folder. */
  static from(stack: HashedFolder, { base, members }: Manifest): StackDraft {
    const read: Folder["read"] = (path, range) => stack.read(base.files[path], range);
    const draft = new StackDraft(base, {
      ...stack,
      files: checkpointFiles(base, stack.files),
      read,
    });
    const byPath = new Map(stack.files.map((file) => [file.path, file]));
    for (const { name, kind, ownBytes, files } of members) {
      const own = Object.entries(files).map(([path, place]) => ({
        ...(byPath.get(place) as HashedFile),
        path,
      }));
      draft.place({ name, kind, ownBytes }, own, byPath.get(profilePlace(name)));
    }
    return draft;
  }

  private keep(path: string, file: HashedFile): string {
    this.files.set(path, { ...file, path });
    return path;
  }

  /** Only the base's weights are shared. A member's folder has its own tokenizer and settings. */
  private place(
    member: Omit<Member, "files">,
    files: readonly HashedFile[],
    profile?: HashedFile,
  ): void {
    const { name } = member;
    const side = sideFiles(this.baseFolder);
    const shared = this.baseFolder.files.filter((file) => !side.includes(file));
    const inBase = new Map(shared.map(({ path, sha256 }) => [sha256, this.base.files[path]]));
    const places = files
      .filter(({ path }) => !path.startsWith("exports/") && path !== MEMBER_PROFILE_FILE)
      .map((file) => [
        file.path,
        inBase.get(file.sha256) ?? this.keep(memberPlace(name, file.path), file),
      ]);
    this.members.set(name, { ...member, files: Object.fromEntries(places) as Member["files"] });
    this.profiles.delete(name);
    if (profile) this.setProfile(name, profile);
  }

  private member(name: string): Member {
    const member = this.members.get(name);
    if (member) return member;
    throw new InputError(
      `The stack has no such member. It has: ${[...this.members.keys()].join(", ")}.`,
    );
  }

  private checkName(name: string): void {
    if (!NAME.test(name) || [BASE, AUTO].includes(name.toLowerCase())) {
      throw new InputError(
        `A name is up to 64 letters and digits, with ".", "-" or "_" inside, and is not "${BASE}" or "${AUTO}".`,
      );
    }
    // Many file systems would make one folder of the two.
    const twin = [...this.members.keys()].find(
      (one) => one !== name && one.toLowerCase() === name.toLowerCase(),
    );
    if (twin) throw new InputError(`Only its case tells it from "${twin}". Choose another name.`);
    if (!this.members.has(name) && this.members.size >= MAX_MEMBERS)
      throw new InputError(
        `A stack has at most ${MAX_MEMBERS} members. Make a second one: it shares the base.`,
      );
  }

  /** Adds a member, replacing any with the same name. */
  async add(name: string, folder: HashedFolder): Promise<void> {
    this.checkName(name);
    const { layout, bytes } = await inspectModel(folder);
    this.baseLayout ??= (await inspectModel(this.baseFolder)).layout;
    requireSameShapes(this.baseLayout, layout);
    await requireSameTokenizer(this.baseFolder, folder);
    const own = layout.base && baseFolderOf(folder);
    if (!own) {
      throw new InputError(
        "It is a whole model, and no delta or adapter. Run me-switch on it with this base, and add the result.",
      );
    }
    const hash = await baseHash(own);
    if (hash !== this.base.sha256) {
      throw new InputError(
        `It was made on a different base: the SHA-256 of that one's weights is ${hash}, and of this stack's ${this.base.sha256}. Compress it again on this base.`,
      );
    }

    const isDelta = layout
      .linears()
      .some(({ weight }) => changeIn(layout, weight)?.kind === "delta");
    this.place(
      { name, kind: isDelta ? "delta" : "adapter", ownBytes: bytes - this.base.bytes },
      folder.files,
      folder.files.find(({ path }) => path === MEMBER_PROFILE_FILE),
    );
  }

  remove(name: string): void {
    this.members.delete(this.member(name).name);
    this.profiles.delete(name);
  }

  setProfile(name: string, file: HashedFile): void {
    this.members.set(name, { ...this.member(name), profile: file.sha256 });
    this.profiles.set(name, { ...file, path: profilePlace(name) });
  }

  /** Gives the manifest, every file of the stack except the manifest's own, and the profiles. */
  finish(): { manifest: Manifest; files: HashedFile[]; profiles: HashedFile[] } {
    const members = [...this.members.values()].sort((a, b) => (a.name < b.name ? -1 : 1));
    const used = new Set([this.base, ...members].flatMap(({ files }) => Object.values(files)));
    return {
      manifest: { format: STACK_FORMAT, base: this.base, members },
      files: [...this.files.values()].filter(({ path }) => used.has(path)),
      profiles: [...this.profiles.values()],
    };
  }
}
