/** The models that a sidecar has ready: each base once, and its members packed beside it. */
import { createHash } from "node:crypto";
import { rm } from "node:fs/promises";
import { LRUCache } from "lru-cache";
import { Checkpoint } from "../checkpoint/checkpoint";
import { endTokensOf } from "../checkpoint/end-tokens";
import { type Inspection, inspectModel } from "../checkpoint/inspect-model";
import {
  baseFolderOf,
  coreFiles,
  GENERATION_FILE,
  modelFiles,
  sideFiles,
} from "../checkpoint/model-files";
import { cacheBytesPerText } from "../inference/written-text";
import type { Layout } from "../model/layout";
import type { Folder, FolderFile } from "../sources/folder";
import type { Session } from "../tensor/session";
import { type Changes, changesOn, openAdapter } from "./adapter";
import { BoundedCache, type Opening } from "./bounded-cache";
import { type LoadedModel, loadedModelBytes, openLoadedModel } from "./loaded-model";

const REMEMBERED_MODELS = 256;

/**
 * Lays a model's files out in a new folder on this machine, which the model cache later removes.
 */
export type LayOut = (folder: Folder) => Promise<string>;

export interface Served {
  loaded: LoadedModel;
  adapter: string;
  layout: Layout;
  tokenizerPath: string;
  /** The tokens that end a text. */
  endTokens: number[];
}

interface Placed extends LoadedModel {
  path: string;
  tokenizerKey: string;
}

/** What a model's files and headers say. */
export interface Description {
  key: string;
  folder: Folder;
  inspection: Inspection;
  /** The weights that the model changes, if it shares a loaded base model. */
  changes?: Changes;
  ownBytes: number;
  loaded: { key: string; folder: Folder; layout: Layout; bytes: number };
}

export interface Room {
  /** The budget for the model cache and the running sequences' KV caches. */
  bytes: number;
  /** The part of `bytes` that members may take. */
  memberBytes: number;
}

function keyOf(files: readonly FolderFile[]): string {
  const named = files.map(({ path, sha256 }) => `${path} ${sha256}`).sort();
  return createHash("sha256").update(named.join("\n")).digest("hex");
}

const tokenizerKeyOf = (folder: Folder): string =>
  keyOf(sideFiles(folder).filter(({ path }) => path !== GENERATION_FILE));

export class ModelCache {
  private readonly loadedModels = new BoundedCache<Placed>();
  private readonly members = new BoundedCache<Served>();
  private readonly described = new LRUCache<string, Promise<Description>>({
    max: REMEMBERED_MODELS,
  });
  /** The size of the running sequences' KV caches. */
  private runningBytes = 0;

  constructor(
    private readonly session: Session,
    private readonly layOut: LayOut,
  ) {}

  get bytes(): number {
    return this.loadedModels.bytes + this.members.bytes + this.runningBytes;
  }

  /** Describes a model. The folder's files must have their hashes. */
  describe(folder: Folder): Promise<Description> {
    const key = keyOf(folder.files);
    const description = this.described.get(key) ?? this.read(folder);
    this.described.set(key, description);
    description.catch(() => this.described.delete(key));
    return description;
  }

  private async read(folder: Folder): Promise<Description> {
    const inspection = await inspectModel(folder);
    const { layout } = inspection;
    const changes = changesOn(layout);
    const base = changes &&
      layout.base && { folder: baseFolderOf(folder) as Folder, layout: layout.base.layout };
    const held = base ?? { folder, layout };
    const files = base || !layout.base ? await coreFiles(held.folder) : await modelFiles(folder);
    const bytes = loadedModelBytes(held.layout, this.session.description.device === "cpu");
    return {
      key: keyOf(await modelFiles(folder)),
      folder,
      inspection,
      changes,
      ownBytes: base ? inspection.bytes - (base.layout.filing.bytes ?? 0) : 0,
      loaded: { ...held, key: keyOf(files), bytes },
    };
  }

  /** Gives the bytes needed to run a sequence of this many tokens, starting from an empty cache. */
  static bytesFor({ loaded, ownBytes }: Description, tokens: number): number {
    return loaded.bytes + ownBytes + ModelCache.sequenceBytes(loaded.layout, tokens);
  }

  private static sequenceBytes(layout: Layout, tokens: number): number {
    return cacheBytesPerText(layout, Math.min(tokens, layout.architecture.positions));
  }

  /** Evicts idle models until the rest fit in `room`, and says whether they do. */
  shrink(room: number, spared: readonly string[] = []): boolean {
    while (this.bytes > room) {
      if (!this.loadedModels.evictOne(spared) && !this.members.evictOne(spared)) return false;
    }
    return true;
  }

  /**
   * Reserves room for a sequence, or gives undefined if it must wait for others to end. Call `end`
   * once.
   */
  take(
    model: Description,
    tokens: number,
    room: Room,
  ): { served: Promise<Served>; end(): void } | undefined {
    const running = ModelCache.sequenceBytes(model.loaded.layout, tokens);
    const spared = [model.key, model.loaded.key];
    const own = this.members.has(model.key) ? 0 : model.ownBytes;
    const base = this.loadedModels.has(model.loaded.key) ? 0 : model.loaded.bytes;
    // A member that is larger than the members' whole budget is served alone.
    while (own > 0 && this.members.bytes > 0 && this.members.bytes + own > room.memberBytes) {
      if (!this.members.evictOne()) return undefined;
    }
    if (!this.shrink(room.bytes - base - own - running, spared)) return undefined;

    const loan = this.members.lend(model.key, () => this.memberOpening(model));
    this.runningBytes += running;
    const end = (): void => {
      this.runningBytes -= running;
      loan.end();
    };
    return { served: loan.value, end };
  }

  /** Gives a cache entry a session and a folder of its own, which closing frees. */
  private opening<Value>(
    bytes: number,
    folder: Folder,
    open: (session: Session, path: string) => Promise<Value>,
  ): Opening<Value> {
    const session = this.session.inner();
    const path = this.layOut(folder);
    return {
      bytes,
      open: async () => open(session, await path),
      async close() {
        await session.close();
        await rm(await path, { recursive: true, force: true });
      },
    };
  }

  private memberOpening({
    folder,
    inspection,
    changes,
    ownBytes,
    loaded: held,
  }: Description): Opening<Served> {
    const base = this.loadedModels.lend(held.key, () =>
      this.opening(held.bytes, held.folder, async (session, path) => ({
        ...(await openLoadedModel(session, await Checkpoint.open(path))),
        path,
        tokenizerKey: tokenizerKeyOf(held.folder),
      })),
    );
    const opening = this.opening(ownBytes, folder, async (session, path): Promise<Served> => {
      const [loaded, { layout }] = [await base.value, inspection];
      const checkpoint = Checkpoint.inspected(path, folder, inspection);
      return {
        loaded,
        layout,
        adapter: await openAdapter(session, loaded, checkpoint, changes),
        // The sidecar keeps a tokenizer by its folder, and loading one takes longer than a delta does.
        tokenizerPath: tokenizerKeyOf(folder) === loaded.tokenizerKey ? loaded.path : path,
        endTokens: await endTokensOf(folder, layout.config),
      };
    });
    return { ...opening, onEviction: () => base.end() };
  }
}
