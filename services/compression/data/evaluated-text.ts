/** Knows the text that a job is evaluated on, so that no other role uses it. */
import { createHash } from "node:crypto";
import { forEachRun, Shingles } from "./shingles";

/** The text of a record or a window. */
export interface Passage {
  text: string;
  /** A window is cut anywhere from running text, so its copies need not begin where it does. */
  isWindow: boolean;
  /** What a record's answer follows. */
  prompt?: string;
}

/** Says whether a passage may become a sample. */
export type Screen = (passage: Passage) => boolean;

/** A shorter question could be in a text by chance, so it must be the whole prompt. */
const MIN_QUESTION_CHARACTERS = 12;

/** Copies often differ in case and spacing. A window's edges can hold a part of a character. */
function normal(text: string): string {
  return text
    .normalize()
    .toLowerCase()
    .replace(/[\s\ufffd]+/g, "");
}

function digestOf(text: string): string {
  return createHash("sha256").update(text).digest().toString("latin1", 0, 12);
}

export class EvaluatedText {
  private readonly wholes = new Set<string>();
  private readonly windows = new Shingles();
  private readonly records = new Shingles();
  private readonly questions = new Set<string>();
  /** The lengths of the questions that start alike, by the hash of that start. */
  private readonly questionLengths = new Map<number, Set<number>>();

  add({ text, isWindow }: Passage): void {
    const plain = normal(text);
    this.wholes.add(digestOf(plain));
    (isWindow ? this.windows : this.records).add(plain);
  }

  addQuestion(question: string): void {
    const plain = normal(question);
    if (plain === "" || this.questions.has(plain)) return;
    this.questions.add(plain);
    this.records.add(plain);
    forEachRun(plain.slice(0, MIN_QUESTION_CHARACTERS), MIN_QUESTION_CHARACTERS, (hash) => {
      const lengths = this.questionLengths.get(hash) ?? new Set();
      this.questionLengths.set(hash, lengths.add(plain.length));
    });
  }

  private holdsQuestion(plain: string): boolean {
    if (this.questionLengths.size === 0) return false;
    let isFound = false;
    forEachRun(plain, MIN_QUESTION_CHARACTERS, (hash, start) => {
      for (const length of this.questionLengths.get(hash) ?? [])
        isFound ||= this.questions.has(plain.slice(start, start + length));
    });
    return isFound;
  }

  /** Two records overlap only if they are equal, since many share a long prompt or a stock answer. */
  overlaps({ text, isWindow, prompt = "" }: Passage): boolean {
    const plain = normal(text);
    return (
      this.wholes.has(digestOf(plain)) ||
      this.questions.has(normal(prompt)) ||
      this.holdsQuestion(plain) ||
      this.windows.overlaps(plain) ||
      (isWindow && this.records.overlaps(plain))
    );
  }
}
