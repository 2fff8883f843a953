/** Names a job that its recipe leaves unnamed. Its artifacts and their folders take the name too. */
import { createHash } from "node:crypto";
import { isDeepStrictEqual } from "node:util";
import type { Folder } from "../sources/folder";
import { type StageSpec, withDefaults } from "../stage/method";
import { methodNamed } from "./methods";
import { type Recipe, RecipeSchema } from "./schema";

/** A downloaded folder's name is cut to this length. */
const MAX_CHARACTERS = 80;
const MAX_MODEL_CHARACTERS = 40;
const PLAIN = /^[\w.-]{1,16}$/;

function shortHash(value: unknown): string {
  return createHash("sha256").update(JSON.stringify(value)).digest("hex").slice(0, 6);
}

/** A hash stands for what is cut, so that two long names still differ. */
function cutTo(limit: number, name: string): string {
  const characters = [...name];
  if (characters.length <= limit) return name;
  const ending = `-${shortHash(name)}`;
  return characters.slice(0, limit - ending.length).join("") + ending;
}

function wordFor(option: string, value: unknown): string {
  if (typeof value === "boolean") return value ? option : `no-${option}`;
  if (typeof value === "number") {
    if (option === "bits") return `${value}bit`;
    return option === "maxBytes" ? `${value / 1e6}MB` : `${option}${value}`;
  }
  const text = [value].flat().join("_");
  return `${option}-${PLAIN.test(text) ? text : shortHash(value)}`;
}

/** The method, how much it compresses, and each other option that differs from its default. */
function wordsFor({ method, ...given }: StageSpec): string[] {
  const defaults = withDefaults(methodNamed(method), {});
  // A size budget, or a format other than `int`, chooses the bit width.
  const hasOwnWidth = given.maxBytes === undefined && (given.format ?? "int") === "int";
  const amounts = ["maxBytes", "sparsity", ...(hasOwnWidth ? ["bits"] : [])];
  const chosen = Object.keys(given).filter(
    (option) => !isDeepStrictEqual(given[option], defaults[option]),
  );
  const shown = [...new Set([...amounts, ...chosen.sort()])];
  const present = shown.filter((option) => given[option] !== undefined);
  return [method, ...present.map((option) => wordFor(option, given[option]))];
}

function modelName({ source, name }: Folder): string | undefined {
  const known = source.startsWith("artifact:") ? name : source.replace(/@\w+$/, "");
  return known
    ?.split("/")
    .at(-1)
    ?.replace(/[^\p{L}\p{M}\p{N}._-]+/gu, "-");
}

/** Gives a name such as `SmolLM2-135M-quantize-4bit-rounding-gptq`, from the recipe as submitted. */
export function defaultName({ stages, seed }: Recipe, model: Folder, modelType: string): string {
  const words = [
    cutTo(MAX_MODEL_CHARACTERS, modelName(model) || modelType),
    ...stages.flatMap(wordsFor),
    ...(seed === RecipeSchema.properties.seed.default ? [] : [`seed${seed}`]),
  ];
  return cutTo(MAX_CHARACTERS, words.join("-"));
}
