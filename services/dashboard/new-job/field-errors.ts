/** Puts the gateway's refusal beside the field that it names. */
import { ApiError, type MethodInfo } from "../../api";
import { DATA_ROLES } from "../../compression/data/roles";
import { optionsOf } from "../data/json-schema";
import type { Draft } from "./draft";
import { inFormWords } from "./wording";

export interface FieldError {
  /** A field of the form, or empty if the refusal belongs to none. */
  field: string;
  message: string;
}

function fieldsOf({ stages }: Draft, methods: readonly MethodInfo[]): string[] {
  const data = DATA_ROLES.flatMap((role) =>
    ["", ".samples", ".length"].map((part) => `data.${role}${part}`),
  );
  const options = stages.flatMap(({ method }, index) => {
    const names = Object.keys(optionsOf(methods.find(({ name }) => name === method)));
    return [`stages[${index}]`, ...names.map((name) => `stages[${index}].${name}`)];
  });
  return ["name", "model", "seed", "prompts", ...data, ...options];
}

function isWithin(path: string, field: string): boolean {
  return path === field || path.startsWith(`${field}.`) || path.startsWith(`${field}[`);
}

export function placeError(error: Error, draft: Draft, methods: readonly MethodInfo[]): FieldError {
  const named = (error instanceof ApiError && error.problem.field) || "";
  const format = draft.exports.find((_, index) => named === `exports[${index}]`);
  const field = fieldsOf(draft, methods).findLast((known) => isWithin(named, known)) ?? "";
  const prefix = `${format ? named : field}: `;
  const { message } = error;
  const reason = message.startsWith(prefix) ? message.slice(prefix.length) : message;
  return { field: format ? `exports.${format}` : field, message: inFormWords(reason, draft) };
}

export function errorAt(error: FieldError | undefined, field: string): string | undefined {
  return error?.field === field ? error.message : undefined;
}

export function hasErrorWithin(error: FieldError | undefined, fields: readonly string[]): boolean {
  return error !== undefined && fields.some((field) => isWithin(error.field, field));
}
