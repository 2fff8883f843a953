/** Works out which choice each label means. A label can be a choice's position or its text. */
import { Fields } from "../../data/fields";
import type { Row } from "../../data/rows/row";
import { InputError } from "../../errors";
import { isObject } from "../../sources/folder";
import { type Choices, LETTERS } from "./choices";

export interface Label {
  text: string;
  /** Whether the file holds the label as a number, and not as text. */
  isNumber: boolean;
  place: string;
}

export interface Labelled {
  choices: Choices;
  label: Label;
}

const NUMBER = /^-?\d+(\.0+)?$/;
const LETTER = /^\(?([A-Z])[.)]?$/i;
/** Data sets number fields such as `option1` from 1, and their labels from 0 or from 1. PIQA's count from 0. */
const FIRST_OF_EITHER_COUNT = /^(?!sol)\D*1$/i;

export function labelIn(row: Row, names: readonly string[]): Label {
  const given = isObject(row.value) ? new Fields(row).value(names) : row.value;
  if (given === undefined) {
    throw new Fields(row).lacking(
      'a "label". Name another field as `fields.answer`, or a file of them as `labels`.',
    );
  }
  const value: unknown = Array.isArray(given) && given.length === 1 ? given[0] : given;
  if (!["string", "number", "bigint", "boolean"].includes(typeof value)) {
    throw new InputError(`${row.place} must have one right answer, as a number, a letter or text.`);
  }
  const text = String(value).trim();
  return { text, isNumber: typeof value !== "string", place: row.place };
}

function byPosition({ choices, label: { text } }: Labelled, first: number): number | undefined {
  if (choices.keys?.includes(text)) return choices.keys.indexOf(text);
  const letter = LETTER.exec(text)?.[1].toUpperCase() ?? "";
  const position = NUMBER.test(text) ? Number(text) - first : LETTERS.indexOf(letter);
  return position >= 0 && position < choices.texts.length ? position : undefined;
}

function byText({ choices: { texts }, label }: Labelled): number | undefined {
  const exact = texts.indexOf(label.text);
  const lower = label.text.toLowerCase();
  const position = exact >= 0 ? exact : texts.findIndex((text) => text.toLowerCase() === lower);
  return position >= 0 ? position : undefined;
}

const areAllFound = (answers: (number | undefined)[]): answers is number[] =>
  !answers.includes(undefined);

function refuse({ label }: Labelled, fault: string): never {
  const quoted = JSON.stringify(label.text.slice(0, 40));
  throw new InputError(`${label.place}: the answer ${quoted} ${fault}`);
}

/** A record's own keys, or a number beside choices that are text, can only be a position. */
function canBeText({ choices, label }: Labelled): boolean {
  return !choices.keys?.includes(label.text) && (!label.isNumber || choices.areNumbers);
}

function refuseUnknownCount(questions: readonly Labelled[]): void {
  const [{ choices }] = questions;
  const isFromOne = ({ label }: Labelled): boolean => Number(label.text) >= 1;
  if (FIRST_OF_EITHER_COUNT.test(choices.firstField ?? "") && questions.every(isFromOne)) {
    refuse(
      questions[0],
      "may count from 0 or from 1, since no answer is 0. " +
        `Set \`firstLabel\` to the number that means ${choices.firstField}.`,
    );
  }
}

/** The whole file is read in one way if it can be, since one label often fits both. */
export function answersOf(questions: readonly Labelled[], firstLabel?: number): number[] {
  const positions = questions.map((one) => byPosition(one, firstLabel ?? 0));
  const texts = questions.map(byText);
  if (areAllFound(texts) && firstLabel === undefined) {
    if (!areAllFound(positions)) return texts;
    const disputed = questions.find((one, at) => canBeText(one) && texts[at] !== positions[at]);
    if (disputed) {
      refuse(
        disputed,
        "is one choice's text and another's position, and every answer can be read in both ways. " +
          "Set `firstLabel` if the answers are positions, or else give their positions with it.",
      );
    }
  }
  const answers = questions.map((one, at) => {
    const answer = positions[at] ?? (NUMBER.test(one.label.text) ? undefined : texts[at]);
    if (answer !== undefined) return answer;
    return refuse(
      one,
      `is none of the ${one.choices.texts.length} choices. ` +
        `Numbers count from ${firstLabel ?? 0}, which \`firstLabel\` changes.`,
    );
  });
  if (firstLabel === undefined) refuseUnknownCount(questions);
  return answers;
}
