/** What the stage runner needs from where it runs: a worker's store and cache, or folders on this machine. */
import type { Checkpoint } from "../checkpoint/checkpoint";
import type { DataRole } from "../data/roles";
import type { Folder } from "../sources/folder";
import type { Sample } from "../tensor/sample";
import type { Session } from "../tensor/session";

/** The kind of work, and all that its result depends on. */
export type CacheKey = { work: string } & Record<string, unknown>;

/** Artifacts go by their ids. */
export interface StageStore {
  /** The one cache. A value must be JSON, and is reused only while the artifacts that it names exist. */
  remember<T>(
    key: CacheKey,
    work: () => Promise<T>,
    artifactsOf?: (value: T) => string[],
  ): Promise<{ value: T; cached: boolean }>;
  /** Gives a digest that is equal for artifacts with the same files. */
  digestOf(id: string): Promise<string>;
  folderOf(id: string): Promise<Folder>;
  /** Where a model's or an adapter's files are on this machine. */
  pathOf(id: string): Promise<string>;
  /** One id always gives the same object, which a session then loads only once. */
  checkpointOf(id: string): Promise<Checkpoint>;
  newFolder(): Promise<string>;
  /** Takes a folder's files over as an artifact, and gives its id. `label` tells users what it is. */
  publish(
    folder: string,
    about: { kind: string; label: string; madeFrom: string },
  ): Promise<string>;
}

export interface StageData {
  /** As a `Stage`'s. No cache key holds them, so a job gives none. */
  validation?: readonly Sample[];
  /** All that a role's samples depend on, except the model's tokenizer. */
  keyOf(role: DataRole): Promise<object>;
  /** Gives a role's samples. `length` overrides the role's sequence length. */
  samples(
    role: DataRole,
    session: Session,
    model: Checkpoint,
    length?: number,
  ): Promise<readonly Sample[]>;
}
