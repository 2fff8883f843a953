import { InputError } from "../errors";
import { isObject } from "../sources/folder";
import type { Row } from "./rows/row";

function normal(name: string): string {
  return name.trim().toLowerCase();
}

/** A record's fields, found by any of their names and in any letter case. */
export class Fields {
  readonly place: string;
  private readonly hint: string;
  private readonly entries: [string, unknown][];
  private readonly values: ReadonlyMap<string, unknown>;

  constructor({ place, value, hint = "" }: Row) {
    if (!isObject(value)) throw new InputError(`${place} must be a JSON object, in braces.`);
    this.place = place;
    this.hint = hint;
    this.entries = Object.entries(value);
    this.values = new Map(this.entries.map(([name, one]) => [normal(name), one]));
  }

  /** A field counts as present even if it is null. */
  has(name: string): boolean {
    return this.values.has(normal(name));
  }

  /** The first of the names that has a value. */
  nameAmong(names: readonly string[]): string | undefined {
    return names.find((name) => (this.values.get(normal(name)) ?? null) !== null);
  }

  value(names: readonly string[]): unknown {
    const name = this.nameAmong(names);
    return name === undefined ? undefined : this.values.get(normal(name));
  }

  text(names: readonly string[]): string | undefined {
    const value = this.value(names);
    if (typeof value === "number" || typeof value === "bigint") return String(value);
    if (value === undefined || typeof value === "string") return value;
    throw this.fault(`"${this.nameAmong(names)}" must be a string.`);
  }

  /** Reads a list, which a CSV cell holds as JSON. */
  structure(names: readonly string[]): unknown {
    const value = this.value(names);
    try {
      return typeof value === "string" ? JSON.parse(value) : value;
    } catch {
      throw this.fault(`"${this.nameAmong(names)}" must be a list, written as JSON.`);
    }
  }

  fault(detail: string): InputError {
    return new InputError(`${this.place}: ${detail}`);
  }

  lacking(need: string): InputError {
    const found = this.entries
      .slice(0, 10)
      .map(
        ([name, value]) => JSON.stringify(name.slice(0, 40)) + (value === null ? " (null)" : ""),
      );
    const has = found.length > 0 ? `the fields ${found.join(", ")}` : "no fields";
    return new InputError(
      `${this.place} has ${has}. A record needs ${need} ${this.hint}`.trimEnd(),
    );
  }
}
