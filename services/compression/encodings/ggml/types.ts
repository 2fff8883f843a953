/**
 * llama.cpp's block types. A weight is `scale * subScale * level + offset`. A block has one FP16
 * scale, and in the types with 256 weights each group of the block has an integer sub-scale. The
 * offset is the block's FP16 min or, with sub-scales, `-min * subMin`.
 */
import { range } from "../../numbers";
import { IQ4_LEVELS, type TENSOR_TYPES } from "./generated/tables";
import { type Packing, planes, SCALES_AND_MINS, SIGNED_BYTES } from "./packing";

/** `subScales` holds the sub-mins too. */
export type Field = "scales" | "mins" | "subScales" | "codes";

export interface GgmlType {
  name: keyof typeof TENSOR_TYPES;
  /** A block's bytes are these, in this order. */
  fields: readonly Field[];
  codes: Packing;
  /** Levels that are not evenly spaced. */
  levels?: readonly number[];
  groups?: { length: number; subScales: Packing };
  /**
   * The picoseconds that generating a token takes for each weight, by llama-bench on two x86 cores,
   * averaged over AVX2 and AVX-512. The types near 20 are those that llama.cpp repacks as it loads.
   */
  time: number;
  /** The type with blocks of 32 that comes nearest to it. */
  fallback?: GgmlType["name"];
}

const NIBBLES = { bits: 4, stride: 16 };
const FIVE_BITS = planes({ bits: 1, shift: 4, stride: 1 }, NIBBLES);

/** From the fewest bits up. */
export const GGML_TYPES: readonly GgmlType[] = [
  {
    name: "q2_k",
    time: 22,
    fields: ["subScales", "codes", "scales", "mins"],
    codes: planes({ bits: 2, stride: 32 }),
    groups: { length: 16, subScales: planes(NIBBLES) },
    fallback: "iq4_nl",
  },
  {
    name: "q3_k",
    time: 34,
    fields: ["codes", "subScales", "scales"],
    codes: planes({ bits: 1, shift: 2, stride: 32 }, { bits: 2, stride: 32 }),
    groups: {
      length: 16,
      subScales: planes({ bits: 4, stride: 8 }, { bits: 2, shift: 4, stride: 4 }),
    },
    fallback: "iq4_nl",
  },
  {
    name: "iq4_xs",
    time: 32,
    fields: ["scales", "subScales", "codes"],
    codes: planes(NIBBLES),
    levels: IQ4_LEVELS,
    groups: {
      length: 32,
      subScales: planes({ bits: 2, shift: 4, stride: 1 }, { bits: 4, stride: 1 }),
    },
    fallback: "iq4_nl",
  },
  {
    name: "iq4_nl",
    time: 21,
    fields: ["scales", "codes"],
    codes: planes(NIBBLES),
    levels: IQ4_LEVELS,
  },
  { name: "q4_0", time: 21, fields: ["scales", "codes"], codes: planes(NIBBLES) },
  {
    name: "q4_k",
    time: 20,
    fields: ["scales", "mins", "subScales", "codes"],
    codes: planes({ bits: 4, stride: 32 }),
    groups: { length: 32, subScales: SCALES_AND_MINS },
    fallback: "iq4_nl",
  },
  { name: "q4_1", time: 31, fields: ["scales", "mins", "codes"], codes: planes(NIBBLES) },
  { name: "q5_0", time: 35, fields: ["scales", "codes"], codes: FIVE_BITS },
  {
    name: "q5_k",
    time: 32,
    fields: ["scales", "mins", "subScales", "codes"],
    codes: planes({ bits: 1, shift: 4, stride: 32 }, { bits: 4, stride: 32 }),
    groups: { length: 32, subScales: SCALES_AND_MINS },
    fallback: "q5_0",
  },
  { name: "q5_1", time: 35, fields: ["scales", "mins", "codes"], codes: FIVE_BITS },
  {
    name: "q6_k",
    time: 31,
    fields: ["codes", "subScales", "scales"],
    codes: planes({ bits: 4, stride: 64 }, { bits: 2, shift: 4, stride: 32 }),
    groups: { length: 16, subScales: SIGNED_BYTES },
    fallback: "q8_0",
  },
  { name: "q8_0", time: 34, fields: ["scales", "codes"], codes: SIGNED_BYTES },
];

export function hasMins({ fields }: GgmlType): boolean {
  return fields.includes("mins");
}

/** The integers that a packing holds, in rising order. They are signed unless the type has mins. */
export function integersOf(type: GgmlType, { bits }: Packing): number[] {
  return range(2 ** bits).map((value) => (hasMins(type) ? value : value - 2 ** (bits - 1)));
}

export function levelsOf(type: GgmlType): readonly number[] {
  const levels = type.levels ?? integersOf(type, type.codes);
  // llama.cpp's 8-bit products negate codes, which -128 does not survive.
  return levels.filter((level) => level > -128);
}
