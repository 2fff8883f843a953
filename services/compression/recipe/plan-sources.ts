/** Finds the files that a recipe's data and tasks name, and reads them through to refuse broken ones. */
import { DataFile, type Reading } from "../data/data-file";
import { chooseFiles, passedOverWarning } from "../data/splits";
import type { Survey } from "../data/survey";
import { hasChatTemplate } from "../data/template";
import { inField, InputError } from "../errors";
import type { TaskSpec } from "../evaluate/evaluation-schema";
import { readItems } from "../evaluate/tasks/items";
import { type Folder, oncePerFolder } from "../sources/folder";
import type { SourceSpec } from "../stage/data-options";
import type { OpenSource } from "./recipe-sources";

/** A source, with all that decides which text it gives. */
export interface FoundSource extends Reading {
  source: string;
}

export interface PlannedTask {
  questions: FoundSource;
  labels?: FoundSource;
}

const TEMPLATED =
  "Prompts and their answers go through the model's chat template, as a user's and an assistant's " +
  "turns. Set `chat: false` beside the source to use them as they are written.";

function nameOf({ source, files }: Folder): string {
  return files.length === 1 ? files[0].path : source;
}

const surveysOf = oncePerFolder(() => Promise.resolve(new Map<string, Promise<Survey>>()));

async function surveyOnce(folder: Folder, reading: Reading): Promise<Survey> {
  const [surveys, key] = [await surveysOf(folder), JSON.stringify(reading)];
  const survey = surveys.get(key) ?? new DataFile(folder, reading).survey();
  surveys.set(key, survey);
  survey.catch(() => surveys.delete(key));
  return survey;
}

export class SourcePlanner {
  readonly warnings = new Set<string>();

  constructor(
    private readonly open: OpenSource,
    private readonly model: { files: Folder; vocabulary: number },
  ) {}

  /** Fills the split and the subset that it chose into `spec`. */
  private async find(
    spec: Pick<SourceSpec, "source" | "split" | "subset">,
    splits: readonly string[],
    seed?: number,
  ): Promise<{ folder: Folder; files?: string[] }> {
    const folder = await this.open(spec.source, "dataset");
    const { files, unread, passedOver, ...chosen } = await chooseFiles(folder, spec, splits, seed);
    Object.assign(spec, chosen);
    if (files && unread > 0) {
      const which = seed === undefined ? "the first ones" : "drawn by the seed";
      this.warnings.add(
        `Of ${spec.source}, the job reads ${files.length} of the ${chosen.split} split's ${unread + files.length} files, ${which}.`,
      );
    }
    const warning = passedOverWarning(folder, passedOver);
    if (warning) this.warnings.add(warning);
    return { folder, files };
  }

  /** Fills in whether prompts go through the chat template, where the recipe does not say. */
  private async chooseTemplate(spec: SourceSpec, { hasInstructions }: Survey): Promise<void> {
    if (!(spec.chat ?? hasInstructions)) return;
    if (await hasChatTemplate(this.model.files)) {
      if (spec.chat === undefined) this.warnings.add(TEMPLATED);
      spec.chat = true;
    } else if (spec.chat) {
      throw new InputError("The model has no chat template. Leave this out.", "chat");
    }
  }

  private review({ size, unscored, largestId = 0 }: Survey, name: string): void {
    const { vocabulary } = this.model;
    if (largestId >= vocabulary) {
      throw new InputError(
        `${name} holds the token id ${largestId}, and the model has ${vocabulary} tokens. ` +
          "Tokenize it with this model's tokenizer, or give the text.",
      );
    }
    if (!unscored) return;
    this.warnings.add(
      `${unscored} of the ${size + unscored} records of ${name} were left out, because they have no text, answer or assistant's turn to score.`,
    );
  }

  /** Finds and measures a source. `contents` is equal for copies under any name. */
  async data(
    spec: SourceSpec,
    splits: readonly string[],
    seed?: number,
  ): Promise<{ found: FoundSource; survey: Survey; contents: string }> {
    const { folder, files } = await this.find(spec, splits, seed);
    const reading = { files, fields: spec.fields, join: spec.join };
    const survey = await surveyOnce(folder, reading);
    this.review(survey, files?.length === 1 ? files[0] : nameOf(folder));
    await this.chooseTemplate(spec, survey);
    const hashes = new DataFile(folder, reading).files.map(
      ({ sha256, path }) => sha256 ?? [spec.source, path],
    );
    const contents = JSON.stringify([hashes, spec.fields, spec.join]);
    return { found: { source: spec.source, ...reading }, survey, contents };
  }

  async task(task: TaskSpec): Promise<PlannedTask> {
    // Test splits often come without their answers.
    const { folder, files } = await this.find(task, ["validation", "test", "train"]);
    const { labels: source } = task;
    if (source?.startsWith("hf:"))
      throw new InputError("Must be one file. Download it, and give that.", "labels");
    const labels = source
      ? await inField("labels", async () => new DataFile(await this.open(source, "dataset")))
      : undefined;
    const questions = new DataFile(folder, { files });
    for (const file of [questions, labels]) await file?.checkFiles();
    await readItems(task, questions, labels);
    return { questions: { source: task.source, files }, labels: source ? { source } : undefined };
  }
}
