/** The table of encodings. GPTQ, training, exports and kernels reach an encoding only through it. */
import { Value } from "@sinclair/typebox/value";
import { isDeepStrictEqual } from "node:util";
import { orientedShape } from "../families/architecture";
import { ownPartTypes } from "./change";
import type { Codec, EncodingKind } from "./codec";
import type { Entry } from "./encoding";
import { TENSOR_TYPES } from "./ggml/generated/tables";
import { Grid, type GridKind, type GridOptions, type Magnitude } from "./grid";
import { adapter } from "./kinds/adapter";
import { delta } from "./kinds/delta";
import { factored } from "./kinds/factored";
import { fp8 } from "./kinds/fp8";
import { GGML_KINDS } from "./kinds/ggml";
import { int } from "./kinds/int";
import { merged } from "./kinds/merged";
import { nvfp4 } from "./kinds/nvfp4";
import { packedAdapter } from "./kinds/packed-adapter";
import { residual } from "./kinds/residual";

/** llama.cpp's types, from the fewest bits up. */
export const GGML_FORMATS = GGML_KINDS.map(({ name }) => name);

/** This `format` stands for a choice among those types, made for each tensor. */
export const ANY_GGUF_TYPE = "gguf";
/** The weights in a block of the K types. */
export const LONG_BLOCK = TENSOR_TYPES.q4_k.length;

export function hasLongBlocks(format: unknown): boolean {
  const kind = GGML_KINDS.find(({ name }) => name === format);
  return format === ANY_GGUF_TYPE || kind?.blockLength === LONG_BLOCK;
}

/** What `quantize` offers as `format`. */
export const GRID_KINDS: readonly GridKind[] = [int, fp8, nvfp4, ...GGML_KINDS];

export const ENCODING_KINDS: readonly EncodingKind[] = [
  ...GRID_KINDS,
  residual,
  merged,
  factored,
  adapter,
  packedAdapter,
  delta,
];

export function kindNamed(name: string): EncodingKind | undefined {
  return ENCODING_KINDS.find((kind) => kind.name === name);
}

/**
 * If the weight has a base, this is the codec of the change alone. It is undefined for a plain
 * weight, and for one that only its decoder describes.
 */
export function codecOf({ shape, encoding }: Entry, transposed = false): Codec | undefined {
  if (!encoding) return undefined;
  return kindNamed(encoding.kind)?.codec?.(orientedShape(shape, transposed), encoding.settings);
}

/** Returns the weight's grid, or undefined unless the whole weight is stored as codes on one. */
export function gridOf(entry: Entry, transposed = false): Grid | undefined {
  const codec = entry.encoding?.base ? undefined : codecOf(entry, transposed);
  return codec instanceof Grid ? codec : undefined;
}

export function gridKindNamed(format: string): GridKind {
  const kind = GRID_KINDS.find(({ name }) => name === format);
  if (!kind) throw new Error(`This release has no format "${format}".`);
  return kind;
}

/** The format that rows of this length get in place of `format`, if any holds them. */
export function formatForRows(format: string, length: number): string | undefined {
  const { blockLength = 1, fallback } = gridKindNamed(format);
  return length % blockLength === 0 ? format : fallback && formatForRows(fallback.name, length);
}

/** A grid for a weight that is yet to be quantized. `shape` is out x in. */
export function newGrid(
  { format = int.name, bits, groupSize, symmetric }: GridOptions & { format?: string },
  shape: readonly number[],
  magnitude: Magnitude,
): Grid {
  const held = formatForRows(format, shape[shape.length - 1]) ?? format;
  return gridKindNamed(held).grid(shape, { bits, groupSize, symmetric }, magnitude);
}

/** Whether the stored parts are those that the kind and settings call for, in a base too. */
export function isConsistent(entry: Entry, transposed = false): boolean {
  const { encoding } = entry;
  if (!encoding) return true;
  const kind = kindNamed(encoding.kind);
  if (kind && !Value.Check(kind.settings, encoding.settings)) return false;
  const codec = codecOf(entry, transposed);
  if (codec && !isDeepStrictEqual(codec.partTypes, ownPartTypes(encoding))) return false;
  return !encoding.base || isConsistent(encoding.base, transposed);
}
