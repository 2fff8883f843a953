/**
 * config.json is Python's JSON. It may hold Infinity, and transformers refuses 0 where 0.0 was. Such
 * numbers are kept as they were written, each in an object of its own.
 */
import { isObject, parseJsonObject } from "../sources/folder";

const LITERAL = "\u0000literal";
const TOKENS = /\\.|"|-?Infinity|NaN|-?\d[\d.eE+-]*/g;
const WRITTEN = /\{\s*"\\u0000literal": "(-?Infinity|NaN|[\d.eE+-]+)"\s*\}/g;

function wouldChange(number: string): boolean {
  const isWholeFloat = /[.eE]/.test(number) && Number.isInteger(Number(number));
  return isWholeFloat || /Infinity|NaN/.test(number);
}

export function parseConfig(text: string, label: string): Record<string, unknown> {
  let isInString = false;
  const marked = text.replace(TOKENS, (token) => {
    if (token === '"') isInString = !isInString;
    return !isInString && wouldChange(token) ? JSON.stringify({ [LITERAL]: token }) : token;
  });
  return parseJsonObject(marked, label);
}

export function configText(config: object): string {
  return `${JSON.stringify(config, null, 2).replace(WRITTEN, "$1")}\n`;
}

/** A field's value as a plain one. */
export function valueOf(field: unknown): unknown {
  return isObject(field) && LITERAL in field ? Number(field[LITERAL]) : field;
}
