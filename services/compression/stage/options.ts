import {
  type TInteger,
  type TOptional,
  Type,
  type SchemaOptions,
  type TString,
  type TUnsafe,
} from "@sinclair/typebox";
import type { SourceKind } from "../sources/source";

/**
 * An option that is one of some names. An `enum` gives clearer errors and forms than a union of
 * constants.
 */
export function choice<const Name extends string>(
  names: readonly Name[],
  options: SchemaOptions = {},
): TUnsafe<Name> {
  return Type.Unsafe<Name>({ type: "string", enum: names, ...options });
}

/**
 * An option that names a source. `x-source` tells the CLI to upload a path, and the server to open
 * it.
 */
export function source(kind: SourceKind, description: string): TString {
  return Type.String({ minLength: 1, maxLength: 4096, description, "x-source": kind });
}

/** A size in bytes. A recipe may write it with a unit, and validation leaves the number. */
export function byteSize(description: string): TUnsafe<number> {
  return Type.Unsafe<number>({
    type: ["integer", "string"],
    minimum: 1,
    description: `${description} Give bytes, or a size such as \`3 MB\` or \`4 GiB\`.`,
    "x-size": true,
  });
}

/** An optional name, on one line. */
export const label = (description: string) =>
  Type.Optional(Type.String({ minLength: 1, maxLength: 200, pattern: "^\\P{Cc}*$", description }));

export const strict = { additionalProperties: false };

/** A pattern, for a key that stands for a number. */
export const WHOLE_NUMBER = "^\\d{1,9}$";

export const MOST_RANKS = 64;

export function tensorParallel(description: string): TOptional<TInteger> {
  return Type.Optional(Type.Integer({ minimum: 1, maximum: MOST_RANKS, description }));
}
