import { InvalidArgumentError, type Command } from "commander";
import { parseSize } from "../services/compression/parse-size";

export function count(text: string): number {
  if (!/^[1-9]\d*$/.test(text)) throw new InvalidArgumentError("Give a whole number, from 1.");
  return Number(text);
}

export function sizes(text: string, earlier: readonly number[]): number[] {
  const bytes = parseSize(text);
  if (!bytes) throw new InvalidArgumentError("Give a size, such as 90MB.");
  return [...earlier, bytes];
}

/** Clients that are still reconnecting would keep the process alive. */
export function exitAfter(program: Command, work: Promise<unknown>): void {
  work.then(
    () => process.exit(0),
    (error: Error) => program.error(error.message),
  );
}
