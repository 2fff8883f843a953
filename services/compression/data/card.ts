/** Reads the subsets that a data set's card lists, as the Hugging Face hub does. */
import { Type, type Static } from "@sinclair/typebox";
import { Value } from "@sinclair/typebox/value";
import { parse as parseYaml } from "yaml";
import { InputError } from "../errors";
import { decodeBuffer } from "../sources/decode";
import { findFile, type Folder, readBytes } from "../sources/folder";

export const CARD = "README.md";
const MAX_CARD_BYTES = 2 ** 20;
const MAX_WILDCARDS = 4;

const Patterns = Type.Union([Type.String(), Type.Array(Type.String())]);
const Subset = Type.Object({
  config_name: Type.Union([Type.String(), Type.Number()]),
  default: Type.Optional(Type.Boolean()),
  data_dir: Type.Optional(Type.String()),
  data_files: Type.Optional(
    Type.Union([Patterns, Type.Array(Type.Object({ split: Type.String(), path: Patterns }))]),
  ),
});
export type Subset = Static<typeof Subset>;
const Card = Type.Object({ configs: Type.Array(Subset) });

async function subsetsOf(folder: Folder): Promise<Subset[]> {
  const file = findFile(folder, CARD);
  if (!file || file.bytes > MAX_CARD_BYTES) return [];
  const text = await decodeBuffer(await readBytes(folder, CARD), CARD);
  const [, heading = ""] = /^---\n([^]*?)\n---/.exec(text) ?? [];
  try {
    const card: unknown = parseYaml(heading, { logLevel: "error" });
    return Value.Check(Card, card) ? card.configs : [];
  } catch {
    throw new InputError(
      `The front matter of ${folder.source}'s ${CARD} is not valid YAML. Fix it.`,
    );
  }
}

export function matching(
  paths: readonly string[],
  patterns: string | string[],
  folder = "",
): string[] {
  const expressions = [patterns].flat().map((pattern) => {
    const whole = [folder.replace(/\/$/, ""), pattern.replace(/^\.\//, "")]
      .filter(Boolean)
      .join("/");
    if (whole.split(/\*+/).length > MAX_WILDCARDS + 1) {
      throw new InputError(
        `A pattern in ${CARD} has over ${MAX_WILDCARDS} wildcards. Simplify it.`,
      );
    }
    const meanings: Record<string, string> = {
      "**/": "(.*/)?",
      "**": ".*",
      "*": "[^/]*",
      "?": "[^/]",
    };
    const source = whole.replace(
      /\[[\w-]+\]|\*\*\/?|[^\w/]/g,
      (mark) => meanings[mark] ?? (mark.length > 1 ? mark : `\\${mark}`),
    );
    return new RegExp(`^${source}$`);
  });
  return paths.filter((path) => expressions.some((expression) => expression.test(path)));
}

export async function chooseSubset(folder: Folder, asked?: string): Promise<Subset | undefined> {
  const subsets = await subsetsOf(folder);
  // With no card, a subset is a folder.
  if (subsets.length === 0) return asked ? { config_name: asked, data_dir: asked } : undefined;
  const named = (name: string): Subset | undefined =>
    subsets.find((one) => String(one.config_name) === name);
  const usual =
    subsets.length === 1 ? subsets[0] : (subsets.find((one) => one.default) ?? named("default"));
  const subset = asked ? named(asked) : usual;
  if (subset) return subset;
  const names = subsets.slice(0, 30).map((one) => one.config_name);
  throw new InputError(
    `Choose one of the subsets of ${folder.source}: ${names.join(", ")}.`,
    "subset",
  );
}
