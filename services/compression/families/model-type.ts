/** What transformers knows of a `model_type`. `npm run model-types` derives it, since planning has no Python. */
import { InputError } from "../errors";
import { isObject } from "../sources/folder";
import { FAILED_TYPES } from "./generated/failed-types";
import { MODEL_TYPES, TRANSFORMERS_VERSION } from "./generated/model-types";

/** Replaces the first match of a regular expression. */
export interface Rename {
  pattern: string;
  to: string;
  /** It applies only after the first of these prefixes that a name has. */
  within?: readonly string[];
}

export interface Naming {
  /** The module that holds all but the output head. Some files leave it out of their names. */
  body: string;
  inBody: readonly string[];
  onLoad: readonly Rename[];
  onSave: readonly Rename[];
  /** Names in memory that `onLoad` would match, and transformers keeps. A `*` is any index. */
  unrenamed?: readonly string[];
}

/** By the names inside a block, over all kinds of block that the type has. */
export interface BlockFacts {
  /** The matrices that are no projections, such as routers. */
  kept: readonly string[];
  /** The projections that are in x out. */
  transposed: readonly string[];
  /** For a projection, an earlier one that reads the very same input. */
  sharedInputs: Readonly<Partial<Record<string, string>>>;
  stacks: Readonly<
    Record<string, { transposed?: boolean; hasBias?: boolean; joins?: "halves" | "interleaved" }>
  >;
  /** The modules that call transformers' attention function. */
  attentions: readonly string[];
  /** For a stack that files hold an expert at a time, the names of each expert's matrices. */
  pieces: Readonly<Partial<Record<string, readonly string[]>>>;
  /** For a tensor that files hold as several, those in order. A `*` stands for 0, 1 and so on. */
  concatenated: Readonly<Record<string, readonly string[]>>;
}

/** For a wrapper, `defaults`, `aliases` and the fields are those of its `text_config`. */
export interface ModelType {
  className: string;
  defaults: Readonly<Record<string, boolean | number | string>>;
  /** From another name of a config field to its own. */
  aliases: Readonly<Record<string, string>>;
  layersField?: string;
  positionsField?: string;
  /** Set if it attends to later tokens unless `is_decoder` is true. */
  needsDecoderFlag?: boolean;
  /** The list of blocks. */
  blocks: string;
  embedding: string;
  head: string;
  finalNorm?: string;
  canTie: boolean;
  naming: Naming;
  inBlock: BlockFacts;
  /** Set if it holds a language model beside other towers. `textType` is its usual one. */
  wrapper?: { textType: string; languageModel: string };
}

export interface RefusedType {
  refusal: string;
  /** Set if transformers itself cannot run a tiny one on text. */
  isUnbuilt?: boolean;
}

/** For a wrapper, the fields of its language model. Older configs have them at the top. */
export function textFields(
  fields: Readonly<Record<string, unknown>>,
): Readonly<Record<string, unknown>> {
  return isObject(fields.text_config) ? fields.text_config : fields;
}

function typeNamed(name: unknown): ModelType {
  const shown = JSON.stringify(name ?? null).slice(0, 100);
  if (typeof name !== "string" || !Object.hasOwn(MODEL_TYPES, name)) {
    throw new InputError(
      `The model type ${shown} in config.json is not supported: it is no causal language model ` +
        `that Espalier knows from transformers ${TRANSFORMERS_VERSION}. ` +
        "Give a model of a type in docs/model-types.md.",
    );
  }
  const type = MODEL_TYPES[name];
  const refusal = "refusal" in type ? type.refusal : FAILED_TYPES[name];
  if (refusal) {
    throw new InputError(
      `The model type ${shown} is not supported: ${refusal}. Give a model of a type in docs/model-types.md.`,
    );
  }
  return type as ModelType;
}

/** A wrapper around another language model than its usual one. */
function around(outer: ModelType, languageModel: string, text: ModelType): ModelType {
  const moved = (name: string): string => languageModel + name.slice(text.naming.body.length);
  const inside = (renames: readonly Rename[]): Rename[] =>
    renames.map((rename) => ({ ...rename, within: [`${languageModel}.`] }));
  return {
    ...text,
    className: outer.className,
    blocks: moved(text.blocks),
    embedding: moved(text.embedding),
    finalNorm: text.finalNorm && moved(text.finalNorm),
    head: outer.head,
    canTie: outer.canTie,
    naming: {
      ...outer.naming,
      onLoad: [...outer.naming.onLoad, ...inside(text.naming.onLoad)],
      onSave: [...inside(text.naming.onSave), ...outer.naming.onSave],
    },
    wrapper: outer.wrapper,
  };
}

/** `textType` is the type of its language model, which for all but a wrapper is its own. */
export function modelTypeOf(fields: Readonly<Record<string, unknown>>): {
  type: ModelType;
  textType: string;
} {
  const type = typeNamed(fields.model_type);
  if (!type.wrapper) return { type, textType: String(fields.model_type) };
  const { textType: usual, languageModel } = type.wrapper;
  const { model_type: given = usual } = textFields(fields);
  if (given === usual || given === fields.model_type) return { type, textType: usual };
  return { type: around(type, languageModel, typeNamed(given)), textType: String(given) };
}
