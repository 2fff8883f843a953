import { text } from "node:stream/consumers";
import type { HubToken } from "../../api";
import { InputError } from "../../compression/errors";
import { withClient } from "../connection";
import { type OutputOptions, printResult } from "../output";

type Options = OutputOptions & { project?: string };

const ACCESS: Record<HubToken["owner"], string> = {
  own: "reads the hub with a token of its own",
  operator: "reads the hub with the operator's token",
  none: "has no hub token, and reads only public repositories",
};

function print(options: Options, state: HubToken): void {
  printResult(options, state, `The project ${state.project} ${ACCESS[state.owner]}.`);
}

export async function showHubToken(options: Options): Promise<void> {
  print(options, await withClient((client) => client.hubToken(options.project)));
}

/** The token is no argument, since other users of the machine could read that. */
export async function setHubToken(options: Options): Promise<void> {
  const token = process.stdin.isTTY ? "" : (await text(process.stdin)).trim();
  if (!token) {
    throw new InputError("Pipe the token in, as in `hf auth token | espalier hub-token set`.");
  }
  print(options, await withClient((client) => client.setHubToken({ token }, options.project)));
}

export async function grantHubToken(project: string, options: Options): Promise<void> {
  print(options, await withClient((client) => client.setHubToken({ useOperators: true }, project)));
}

export async function removeHubToken(options: Options): Promise<void> {
  print(options, await withClient((client) => client.removeHubToken(options.project)));
}
