/** The one interface of all encodings. Each file in `kinds/` implements it, and index.ts lists them. */
import { Type, type Static, type TObject } from "@sinclair/typebox";
import { orientedShape } from "../families/architecture";
import { product } from "../numbers";
import type { Rows } from "../tensor/chunks";
import type { Keeping } from "../tensor/keeper";
import type { PairedMatrices } from "../tensor/kernels";
import type { Factors } from "../tensor/low-rank";
import { trace } from "../tensor/program";
import { Tensor } from "../tensor/tensor";
import {
  asInputs,
  type Encoding,
  type Entry,
  type Form,
  type Parts,
  type PartTypes,
} from "./encoding";

/** Takes rows of inputs and, for an expert tensor, the expert that each row chose, or -1 for none. */
export type Multiplier = (inputs: Tensor, choices?: Tensor) => Tensor;

/** Reads a stored part some rows at a time. */
export type PartRows = (part: string) => Rows;

export interface LowRank {
  rank: number;
  /** The narrowest dtype that holds the factors exactly. */
  dtype: "F16" | "F32";
  factors: (parts: Parts) => Factors;
}

export interface Recoding {
  codec: Codec;
  /** The new codec's parts, from the old one's. */
  parts: (stored: Parts) => Record<string, Tensor>;
}

/** What an encoding's kind and settings mean for one out x in matrix, or for one expert tensor. */
export abstract class Codec {
  abstract readonly kind: string;
  /** The settings and the shape are all that the kind needs to rebuild this codec. */
  abstract readonly settings: Encoding["settings"];
  abstract readonly partTypes: PartTypes;
  readonly form?: Form;

  constructor(readonly shape: readonly number[]) {}

  get parameters(): number {
    return product(this.shape);
  }

  /** The decoded matrix, in FP32. It may use only the ops that the loader allows. */
  abstract matrix(parts: Parts): Tensor;

  /** Decodes the matrix a chunk at a time, if the kind need not decode it whole. */
  rows?(stored: PartRows): Rows;

  /** `rows` times the matrix or the `expert`'s, in the loader's ops and with no matrix formed. */
  times?(parts: Parts, rows: Tensor, expert: Tensor): Tensor;

  /** Returns a multiplier, if a kernel can multiply by the weight as it is stored. */
  multiplier?(keeper: Keeping, parts: Parts): Promise<Multiplier | undefined>;

  /** The parts as the kernel for merged experts takes them, if it can. */
  mergedMatrices?(parts: Parts): PairedMatrices | undefined;

  /** Some rows as the bytes of llama.cpp's type that has this kind's name, if there is one. */
  blocks?(stored: PartRows): Rows;

  /** Returns the factors, if the matrix is a low-rank product. */
  lowRank?(): LowRank;

  /**
   * Quantizes a merged or factored weight and keeps its structure. Undefined if it is quantized
   * already.
   */
  quantized?(options: { bits: number; groupSize: number }): Recoding | undefined;

  /** How a layout describes the weight. `transposed` is for a model that keeps it as in x out. */
  entry(transposed = false): Entry {
    const { kind, settings, partTypes, parameters, form } = this;
    const inputs = asInputs(partTypes);
    const matrix = this.matrix(inputs);
    const decoder = trace([transposed ? matrix.transpose() : matrix]);
    const times = form && this.times?.(inputs, Tensor.input("rows"), Tensor.input("expert"));
    const encoding: Encoding = {
      kind,
      settings,
      parts: partTypes,
      decoder,
      parameters,
      ...(form && { form }),
      ...(times && { product: { each: trace([times]) } }),
    };
    return { dtype: "F32", shape: orientedShape(this.shape, transposed), encoding };
  }
}

/** A row of the table of encodings. */
export interface EncodingKind<Settings extends TObject = TObject> {
  /** Stored in checkpoints, so it never changes. */
  name: string;
  /** Stored settings are checked against this. */
  settings: Settings;
  /** `shape` is out x in. A kind with no codec is described by its decoder alone. */
  codec?(shape: readonly number[], settings: Static<Settings>): Codec;
}

export const HalfType = Type.Union([Type.Literal("F16"), Type.Literal("BF16")]);
export type HalfType = Static<typeof HalfType>;

/** The schema of a bit width. No part packs a value in more than a byte. */
export const Bits = Type.Integer({ minimum: 1, maximum: 8 });
export const Count = Type.Integer({ minimum: 0, maximum: 2 ** 24 });
