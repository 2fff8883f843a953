import { InvalidArgumentError, type Command } from "commander";

export function count(text: string): number {
  if (!/^[1-9]\d*$/.test(text)) throw new InvalidArgumentError("Give a whole number, from 1.");
  return Number(text);
}

/** Clients that are still reconnecting would keep the process alive. */
export function exitAfter(program: Command, work: Promise<unknown>): void {
  work.then(
    () => process.exit(0),
    (error: Error) => program.error(error.message),
  );
}
