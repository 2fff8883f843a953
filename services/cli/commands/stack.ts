import { existsSync } from "node:fs";
import { resolve } from "node:path";
import type { NewStack } from "../../api";
import { InputError } from "../../compression/errors";
import type { SourceKind } from "../../compression/sources/source";
import { withClient } from "../connection";
import { printResult, type OutputOptions } from "../output";
import { withHubScheme } from "../source-names";
import { upload } from "../upload";

function pairsOf(given: readonly string[]): [name: string, value: string][] {
  const pairs = given.map((pair): [string, string] => {
    const at = pair.indexOf("=");
    if (at < 1) throw new InputError(`"${pair}" has no name. Write NAME=ID.`);
    return [pair.slice(0, at), pair.slice(at + 1)];
  });
  const [twice] =
    pairs.find(([name], at) => pairs.findIndex(([other]) => other === name) < at) ?? [];
  if (twice) throw new InputError(`"${twice}" is named twice. Give each member a name of its own.`);
  return pairs;
}

export async function stack(
  base: string,
  added: string[],
  options: OutputOptions & { remove?: string[]; text?: string[] },
): Promise<void> {
  const removed = (options.remove ?? []).map((name) => [name, null] as const);
  const members: NewStack["members"] = Object.fromEntries(removed);
  const given = pairsOf(added);
  const sources = pairsOf(options.text ?? []);
  const artifact = await withClient(async (client, signal) => {
    const idOf = async (source: string, kind: SourceKind): Promise<string> =>
      existsSync(source)
        ? (await upload(client, resolve(source), kind, signal)).id
        : withHubScheme(source);
    const texts = new Map<string, string>();
    for (const [name, source] of sources) texts.set(name, await idOf(source, "dataset"));
    for (const [name, source] of given) members[name] = await idOf(source, "model");
    const request = { base: await idOf(base, "model"), members, texts: Object.fromEntries(texts) };
    return client.createStack(request);
  });
  printResult(options, artifact, artifact.id);
}
