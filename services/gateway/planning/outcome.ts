/** An error loses its class and its fields between threads, so it crosses as plain data. */
import { InputError } from "../../compression/errors";
import { HubRateLimitError, HubUnavailableError } from "../../compression/sources/hub-requests";
import {
  LostBlobError,
  StoreRefusedError,
  StoreUnavailableError,
} from "../../platform/store/errors";

/** The errors that have a status of their own. A subclass comes before its parent. */
const KINDS = [
  InputError,
  HubRateLimitError,
  HubUnavailableError,
  LostBlobError,
  StoreRefusedError,
  StoreUnavailableError,
];

export type Outcome<T> = { value: T } | { kind: number; fields: object };

export async function outcomeOf<T>(work: () => Promise<T>): Promise<Outcome<T>> {
  try {
    return { value: await work() };
  } catch (error) {
    const kind = KINDS.findIndex((known) => error instanceof known);
    if (kind < 0) throw error;
    const { message, stack } = error as Error;
    return { kind, fields: { ...(error as object), message, stack } };
  }
}

export function valueOf<T>(outcome: Outcome<T>): T {
  if ("value" in outcome) return outcome.value;
  const error = Object.assign(new Error(), outcome.fields);
  throw Object.setPrototypeOf(error, KINDS[outcome.kind].prototype) as Error;
}
