/** Reads a task's questions from a user's file. */
import type { DataFile } from "../../data/data-file";
import { Fields } from "../../data/fields";
import type { Row } from "../../data/rows/row";
import { InputError } from "../../errors";
import type { TaskSpec } from "../evaluation-schema";
import { choicesOf } from "./choices";
import { answersOf, labelIn, type Labelled } from "./labels";
import { fillTemplate } from "./template";

export interface Item {
  context: string;
  /** The texts that may follow the context. A last-word task has only the right one. */
  choices: string[];
  answer: number;
  /** What stands between the context and a choice, if not a space. */
  separator?: string;
}

type Question = Labelled & Pick<Item, "context" | "separator">;

const DEFAULT_TEMPLATE = "Question: {question}\nAnswer:";
const MAX_ITEMS = 100_000;

const QUESTION_NAMES = ["question", "goal", "prompt", "query", "ctx", "context"];
const PASSAGE_NAMES = ["passage", "article", "context"];
const ANSWER_NAMES = ["label", "gold", "answerKey", "answer"];

function lastWordItem(row: Row, { fields: names }: TaskSpec): Item {
  const fields = typeof row.value === "string" ? undefined : new Fields(row);
  const name = names?.text ?? "text";
  const given = fields ? fields.text([name]) : String(row.value);
  if (fields && given === undefined)
    throw fields.lacking(`"${name}". Name another field as \`fields.text\`.`);
  const text = given?.trimEnd() ?? "";
  const space = text.lastIndexOf(" ");
  const context = text.slice(0, Math.max(space, 0));
  if (context.trim() === "") throw new InputError(`${row.place} needs a word before its last one.`);
  return { context, choices: [text.slice(space + 1)], answer: 0 };
}

/** With no template, a record's passage comes before its question. */
function contextOf(fields: Fields, { fields: names = {}, template }: TaskSpec): string {
  const questionField = fields.nameAmong(names.question ? [names.question] : QUESTION_NAMES);
  const answerField = fields.nameAmong(names.answer ? [names.answer] : ANSWER_NAMES);
  const context = fillTemplate(template ?? DEFAULT_TEMPLATE, (name) => {
    if (name === "question") {
      if (questionField) return fields.text([questionField]) as string;
      throw fields.lacking('a "question". Name another field as `fields.question`.');
    }
    if (name === answerField) {
      throw fields.fault(`the template's {${name}} gives the answer away. End it before that.`);
    }
    if (!fields.has(name)) throw fields.lacking(`"${name}", which the template names.`);
    return fields.text([name]) ?? "";
  });
  const passage = fields.value(PASSAGE_NAMES.filter((name) => name !== questionField));
  const hasPassage = template === undefined && typeof passage === "string" && passage.trim() !== "";
  return hasPassage ? `${passage.trim()}\n${context}` : context;
}

function questionIn(row: Row, task: TaskSpec, labelRow = row): Question {
  const fields = new Fields(row);
  const written = contextOf(fields, task);
  const trimmed = written.trimEnd();
  // A choice follows one space, unless it starts a line.
  const startsLine = written.slice(trimmed.length).includes("\n");
  return {
    ...(startsLine ? { context: written, separator: "" } : { context: trimmed }),
    choices: choicesOf(fields, task.fields?.choices),
    label: labelIn(labelRow, task.fields?.answer ? [task.fields.answer] : ANSWER_NAMES),
  };
}

/** Gives the records that the task asks about, each with its line of `labels`. */
async function* rowsOf(
  task: TaskSpec,
  file: DataFile,
  labels?: DataFile,
): AsyncGenerator<[row: Row, labelRow?: Row]> {
  const labelRows: Row[] = [];
  for await (const row of labels?.rows() ?? []) if (labelRows.push(row) > MAX_ITEMS) break;

  const miscounted = (questions: string): InputError =>
    new InputError(
      `${labels?.name} has ${labelRows.length} answers, and ${file.name} ${questions} questions. Give one for each.`,
    );
  let count = 0;
  for await (const row of file.rows()) {
    if (count === MAX_ITEMS) {
      throw new InputError(
        `${file.name} is over the limit of ${MAX_ITEMS} questions. Set \`samples\`.`,
      );
    }
    if (labels && count === labelRows.length) throw miscounted("more");
    yield [row, labelRows.at(count++)];
    if (count === task.samples) return;
  }
  if (count === 0)
    throw new InputError(`${file.name} is empty. Give a file with some questions in it.`);
  if (labels && count < labelRows.length) throw miscounted(String(count));
}

/** `labels` holds the answers, a line each, where the questions do not. */
export async function readItems(
  task: TaskSpec,
  file: DataFile,
  labels?: DataFile,
): Promise<Item[]> {
  if (task.type === "last-word") {
    const items: Item[] = [];
    for await (const [row] of rowsOf(task, file)) items.push(lastWordItem(row, task));
    return items;
  }
  const questions: Question[] = [];
  for await (const [row, labelRow] of rowsOf(task, file, labels)) {
    questions.push(questionIn(row, task, labelRow));
  }
  const answers = answersOf(questions, task.firstLabel);
  return questions.map(({ context, separator, choices }, at) => ({
    context,
    separator,
    choices: choices.texts,
    answer: answers[at],
  }));
}

/** Gives the texts by which a task's questions are known in other data. */
export async function questionTexts(task: TaskSpec, file: DataFile): Promise<string[]> {
  if (task.type === "last-word") {
    const items = await readItems(task, file);
    return items.map(({ context, choices }) => `${context} ${choices[0]}`);
  }
  const contextsByQuestion = new Map<string, Set<string>>();
  for await (const [row] of rowsOf(task, file)) {
    const fields = new Fields(row);
    const question =
      fields.text(task.fields?.question ? [task.fields.question] : QUESTION_NAMES) ?? "";
    const contexts = contextsByQuestion.get(question) ?? new Set();
    contextsByQuestion.set(question, contexts.add(contextOf(fields, task)));
  }
  // A question that is asked about several passages does not identify an item.
  return [...contextsByQuestion].flatMap(([question, contexts]) =>
    contexts.size === 1 ? [question, ...contexts] : [...contexts],
  );
}
