import { DataFile } from "../compression/data/data-file";
import { loadSamples, type LoadedSamples } from "../compression/data/load-samples";
import type { DataRole } from "../compression/data/sample";
import { tokenizerOf } from "../compression/data/tokenizer";
import { inField, InputError } from "../compression/errors";
import type { Checkpoint } from "../compression/formats/checkpoint";
import type { RolePlan } from "../compression/recipe/plan-data";
import type { Plan } from "../compression/recipe/plan-recipe";
import type { Session } from "../compression/tensor/session";
import type { JobStorage } from "./job-storage";

/** Part of cache keys: raise it when the same file would give other samples. */
const SAMPLES_VERSION = 1;

export type LoadedRoles = Map<DataRole, LoadedSamples>;

/** A job's samples. A worker that runs several of its steps tokenises each role once. */
export class JobData {
  constructor(
    private readonly storage: JobStorage,
    private readonly plan: Plan,
    private readonly loaded: LoadedRoles,
  ) {}

  roleOf(role: DataRole): RolePlan {
    const planned = this.plan.data[role];
    if (!planned) throw new Error(`A method reads ${role} data that its plan does not list.`);
    return planned;
  }

  private async open(role: DataRole): Promise<{ file: DataFile; sha256: string }> {
    const artifact = await this.storage.artifact(this.roleOf(role).source);
    const file = new DataFile(this.storage.folder(artifact));
    return { file, sha256: artifact.files[0].sha256 };
  }

  /** All that a role's samples depend on, but the tokenizer, which is the model's. */
  async cacheKey(role: DataRole): Promise<object> {
    const { start, end, samples, length } = this.roleOf(role);
    const { file, sha256 } = await this.open(role);
    const { hasRecords } = file;
    return { version: SAMPLES_VERSION, sha256, hasRecords, start, end, samples, length };
  }

  async load(role: DataRole, session: Session, model: Checkpoint): Promise<LoadedSamples> {
    const known = this.loaded.get(role);
    if (known) return known;

    const { file } = await this.open(role);
    const tokenize = tokenizerOf(session, model.path);
    const loaded = await inField(`data.${role}`, () =>
      loadSamples(file, this.roleOf(role), tokenize),
    );
    const { vocabulary } = model.layout;
    if (loaded.samples.some(({ tokens }) => tokens.some((token) => token >= vocabulary))) {
      throw new InputError(
        `The tokenizer gives ids beyond the model's ${vocabulary} embeddings. ` +
          "Check that the two belong together.",
        "model",
      );
    }
    this.loaded.set(role, loaded);
    return loaded;
  }
}
