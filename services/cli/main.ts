import { CommanderError } from "commander";
import { ApiError } from "../api";
import { InputError } from "../compression/errors";
import { withoutSecrets } from "../platform/secrets";
import { SettingError } from "../platform/settings";
import { isOutOfSpace } from "../platform/store/errors";
import { printable } from "./output";
import { buildProgram } from "./program";
import { useProxy } from "./proxy";

const BAD_INPUT = 2;
const BAD_INPUT_STATUSES = [400, 404, 409, 413, 422];

function isBadInput(error: unknown): boolean {
  if (error instanceof ApiError) return BAD_INPUT_STATUSES.includes(error.problem.status);
  return error instanceof InputError || error instanceof SettingError;
}

function messageOf(error: unknown): string {
  const { message } = error as Error;
  return isOutOfSpace(error) ? `A disk is full (${message}). Make room, and try again.` : message;
}

async function main(): Promise<number> {
  try {
    await useProxy();
    await buildProgram().parseAsync();
    return 0;
  } catch (error) {
    // Commander has printed its own message.
    if (error instanceof CommanderError) return error.exitCode === 0 ? 0 : BAD_INPUT;
    process.stderr.write(`espalier: ${printable(withoutSecrets(messageOf(error)))}\n`);
    return isBadInput(error) ? BAD_INPUT : 1;
  }
}

// A reader that has seen enough, such as `head`, is no failure.
for (const stream of [process.stdout, process.stderr]) stream.on("error", () => {});
// Exits once the output is flushed: clients that are still reconnecting would keep the process alive.
void main().then((code) => process.stdout.write("", () => process.exit(code)));
