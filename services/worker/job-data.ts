import type { Checkpoint } from "../compression/checkpoint/checkpoint";
import { DataFile } from "../compression/data/data-file";
import { EvaluatedText, type Screen } from "../compression/data/evaluated-text";
import { loadSamples, samplesWanted } from "../compression/data/load-samples";
import { loadMix, type Mixed } from "../compression/data/mix";
import type { DataRole } from "../compression/data/roles";
import { type Tokenizer, tokenizerOf } from "../compression/data/tokenizer";
import { inField, InputError } from "../compression/errors";
import { questionTexts } from "../compression/evaluate/tasks/items";
import { filesKey, type Portion, portionsOf, type RolePlan } from "../compression/recipe/plan-data";
import type { Plan } from "../compression/recipe/plan-recipe";
import { typicalLength } from "../compression/recipe/plan-samples";
import type { FoundSource } from "../compression/recipe/plan-sources";
import type { StepOutput } from "../compression/recipe/steps";
import type { Session } from "../compression/tensor/session";
import type { JobStorage } from "./job-storage";

/**
 * Part of cache keys: raise it when the same plan would give other samples. It is in the keys of saved
 * state too, so unfinished stages then start again.
 */
const SAMPLES_VERSION = 1;

export interface RoleSamples extends Mixed {
  /** True if all of the role's data is evaluated too, so that none could be left out. */
  isEvaluated?: true;
}

type LoadedRoles = Map<DataRole, RoleSamples>;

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
  /** The artifacts that `prepare` made of fetched and written data, by `filesKey`. */
  readonly fetched: Record<string, string>;
  private evaluated?: EvaluatedText;

  constructor(
    private readonly storage: JobStorage,
    private readonly plan: Plan,
    private readonly loaded: LoadedRoles,
    /** The output of `prepare`, once it has run. */
    private readonly prepared?: StepOutput,
  ) {
    this.fetched = prepared?.datasets ?? {};
  }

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

  /** After `prepare` has found no overlap, a role's samples do not depend on what is evaluated. */
  private isScreened(role: DataRole): boolean {
    if (role === "evaluation" || this.roleOf(role).writing) return false;
    return !this.prepared || Boolean(this.prepared.data?.[role]?.overlapping);
  }

  private async evaluatedKey(): Promise<object> {
    const tasks = [];
    for (const [index, task] of (this.plan.recipe.tasks ?? []).entries()) {
      const { contents } = await this.open(this.plan.tasks[index].questions);
      const { type, samples, fields, template } = task;
      tasks.push({ contents, type, samples, fields, template });
    }
    return { evaluation: await this.cacheKey("evaluation"), tasks };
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
    const { samples, length } = planned;
    const without = this.isScreened(role) && { without: await this.evaluatedKey() };
    return { version: SAMPLES_VERSION, portions, samples, length, ...without };
  }

  private read(
    role: DataRole,
    tokenize: Tokenizer,
    length: number,
    screen?: Screen,
  ): Promise<Mixed> {
    const planned = this.roleOf(role);
    const ingredientOf = (portion: Portion) => ({
      weight: portion.weight ?? 1,
      load: async (samples: number) => {
        const { file } = await this.open(portion);
        return loadSamples(file, { ...portion, samples, length, screen }, tokenize);
      },
    });
    const wanted = samplesWanted({ samples: planned.samples, length: typicalLength(planned) });
    return inField(`data.${role}`, () => loadMix(portionsOf(planned).map(ingredientOf), wanted));
  }

  private async evaluatedText(tokenize: Tokenizer): Promise<EvaluatedText> {
    const evaluated = new EvaluatedText();
    await this.read("evaluation", tokenize, this.roleOf("evaluation").length, (passage) => {
      evaluated.add(passage);
      return true;
    });
    for (const [index, task] of (this.plan.recipe.tasks ?? []).entries()) {
      const { file } = await this.open(this.plan.tasks[index].questions);
      for (const question of await questionTexts(task, file)) evaluated.addQuestion(question);
    }
    return evaluated;
  }

  /** Leaves out what the job is evaluated on, unless nothing would remain. */
  private async readUnseen(
    role: DataRole,
    tokenize: Tokenizer,
    length: number,
  ): Promise<RoleSamples> {
    if (!this.isScreened(role)) return this.read(role, tokenize, length);
    const evaluated = (this.evaluated ??= await this.evaluatedText(tokenize));
    const unseen = await this.read(role, tokenize, length, (one) => !evaluated.overlaps(one));
    if (unseen.samples.length > 0) return unseen;
    return { ...(await this.read(role, tokenize, length)), isEvaluated: true };
  }

  async load(
    role: DataRole,
    session: Session,
    model: Checkpoint,
    length = this.roleOf(role).length,
  ): Promise<RoleSamples> {
    const isAsPlanned = length === this.roleOf(role).length;
    const known = this.loaded.get(role);
    if (known && isAsPlanned) return known;

    const loaded = await this.readUnseen(role, tokenizerOf(session, model.path), length);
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
