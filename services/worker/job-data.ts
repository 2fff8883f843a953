import type { Checkpoint } from "../compression/checkpoint/checkpoint";
import { DataFile } from "../compression/data/data-file";
import { loadSamples, samplesWanted } from "../compression/data/load-samples";
import { loadMix, type Mixed } from "../compression/data/mix";
import type { DataRole } from "../compression/data/roles";
import { tokenizerOf } from "../compression/data/tokenizer";
import { inField, InputError } from "../compression/errors";
import { filesKey, type Portion, portionsOf, type RolePlan } from "../compression/recipe/plan-data";
import type { Plan } from "../compression/recipe/plan-recipe";
import { typicalLength } from "../compression/recipe/plan-samples";
import type { FoundSource } from "../compression/recipe/plan-sources";
import type { Session } from "../compression/tensor/session";
import type { JobStorage } from "./job-storage";

/** Part of cache keys: raise it when the same file would give other samples. */
const SAMPLES_VERSION = 3;

type LoadedRoles = Map<DataRole, Mixed>;

/** Keeps the latest job's samples, so a worker that runs several of its steps tokenises them once. */
export class SampleCache {
  private latest?: { jobId: string; roles: LoadedRoles };

  of(jobId: string): LoadedRoles {
    if (this.latest?.jobId !== jobId) this.latest = { jobId, roles: new Map() };
    return this.latest.roles;
  }

  clear(): void {
    this.latest = undefined;
  }
}

/** Opens a job's data files, and loads its samples. */
export class JobData {
  constructor(
    private readonly storage: JobStorage,
    private readonly plan: Plan,
    private readonly loaded: LoadedRoles,
    /** The artifacts that `prepare` made of fetched and written data, by `filesKey`. */
    readonly fetched: Record<string, string> = {},
  ) {}

  roleOf(role: DataRole): RolePlan {
    const planned = this.plan.data[role];
    if (!planned) throw new Error(`A method reads ${role} data that its plan does not list.`);
    return planned;
  }

  /** `contents` is all that the source's text depends on. */
  async open(found: FoundSource): Promise<{ file: DataFile; contents: object }> {
    const artifact = await this.storage.artifact(this.fetched[filesKey(found)] ?? found.source);
    const file = new DataFile(this.storage.folder(artifact), found);
    const hashes = file.files.map(({ sha256 }) => sha256);
    return {
      file,
      contents: { hashes, format: file.format, fields: found.fields, join: found.join },
    };
  }

  /** All that a role's samples depend on, but the tokenizer, which is the model's. */
  async cacheKey(role: DataRole): Promise<object> {
    const planned = this.roleOf(role);
    const portions = [];
    for (const portion of portionsOf(planned)) {
      const { start, end, part, seed, chat, weight } = portion;
      portions.push({
        ...(await this.open(portion)).contents,
        start,
        end,
        part,
        seed,
        chat,
        weight,
      });
    }
    return { version: SAMPLES_VERSION, portions, samples: planned.samples, length: planned.length };
  }

  async load(
    role: DataRole,
    session: Session,
    model: Checkpoint,
    length = this.roleOf(role).length,
  ): Promise<Mixed> {
    const planned = this.roleOf(role);
    const isAsPlanned = length === planned.length;
    const known = this.loaded.get(role);
    if (known && isAsPlanned) return known;

    const tokenize = tokenizerOf(session, model.path);
    const ingredientOf = (portion: Portion) => ({
      weight: portion.weight ?? 1,
      load: async (samples: number) =>
        loadSamples((await this.open(portion)).file, { ...portion, samples, length }, tokenize),
    });
    const wanted = samplesWanted({ samples: planned.samples, length: typicalLength(planned) });
    const loaded = await inField(`data.${role}`, () =>
      loadMix(portionsOf(planned).map(ingredientOf), wanted),
    );
    const { vocabulary } = model.layout;
    if (loaded.samples.some(({ tokens }) => tokens.some((token) => token >= vocabulary))) {
      throw new InputError(
        `The tokenizer gives ids beyond the model's ${vocabulary} embeddings. ` +
          "Check that the two belong together.",
        "model",
      );
    }
    if (isAsPlanned) this.loaded.set(role, loaded);
    return loaded;
  }
}
