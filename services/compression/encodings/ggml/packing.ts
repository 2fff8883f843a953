/** How llama.cpp's types put small unsigned integers into bytes. The last axis is one block's. */
import { range } from "../../numbers";
import { Tensor } from "../../tensor/tensor";

export interface Packing {
  /** The bits that each value takes. */
  bits: number;
  /** The values and the bytes are U8. */
  pack(values: Tensor): Tensor;
  unpack(bytes: Tensor, count: number): Tensor;
}

/** Some bits of every value, from bit `shift` up. A byte holds values that lie `stride` apart. */
interface Plane {
  bits: number;
  shift?: number;
  stride: number;
}

function bitsOf(values: Tensor, shift: number, bits: number): Tensor {
  return values.shiftRight(shift).bitAnd(2 ** bits - 1);
}

function joined(pieces: readonly Tensor[]): Tensor {
  return pieces.reduce((all, piece) => all.bitOr(piece));
}

function packPlane(values: Tensor, { bits, shift = 0, stride }: Plane): Tensor {
  const runs = bitsOf(values, shift, bits).unflatten(-1, [-1, 8 / bits, stride]);
  return joined(range(8 / bits).map((at) => runs.select(-2, at).shiftLeft(at * bits))).flatten(-2);
}

function unpackPlane(bytes: Tensor, { bits, shift = 0, stride }: Plane): Tensor {
  const runs = bytes.unflatten(-1, [-1, stride]);
  const pieces = range(8 / bits).map((at) => bitsOf(runs, at * bits, bits));
  const values = Tensor.stack(pieces, -2).flatten(-3);
  return shift === 0 ? values : values.shiftLeft(shift);
}

/** The planes follow one another in the block. */
export function planes(...all: Plane[]): Packing {
  const bitsBefore = (at: number): number =>
    all.slice(0, at).reduce((sum, one) => sum + one.bits, 0);
  return {
    bits: bitsBefore(all.length),
    pack: (values) =>
      Tensor.concatenate(
        all.map((plane) => packPlane(values, plane)),
        -1,
      ),
    unpack(bytes, count) {
      const pieces = all.map((plane, at) => {
        const own = bytes.narrow(-1, (count * bitsBefore(at)) / 8, (count * plane.bits) / 8);
        return unpackPlane(own, plane);
      });
      return joined(pieces);
    },
  };
}

/** Two's complement. Adding 128 wraps around, and so flips the top bit. */
export const SIGNED_BYTES: Packing = {
  bits: 8,
  pack: (values) => values.add(128),
  unpack: (bytes) => bytes.add(128),
};

/**
 * Eight sub-scales and then eight sub-mins, of 6 bits each. The first four of each have a byte, whose
 * spare bits hold the top bits of the last four. Those share four more bytes for their low bits.
 */
export const SCALES_AND_MINS: Packing = {
  bits: 6,
  pack(values) {
    const halves = values.unflatten(-1, [2, 2, 4]);
    const [first, last] = [halves.select(-2, 0), halves.select(-2, 1)];
    const own = first.bitOr(last.shiftRight(4).shiftLeft(6)).flatten(-2);
    return Tensor.concatenate([own, packPlane(last.flatten(-2), { bits: 4, stride: 4 })], -1);
  },
  unpack(bytes) {
    const own = bytes.narrow(-1, 0, 8).unflatten(-1, [2, 4]);
    const low = unpackPlane(bytes.narrow(-1, 8, 4), { bits: 4, stride: 4 }).unflatten(-1, [2, 4]);
    const last = low.bitOr(own.shiftRight(6).shiftLeft(4));
    return Tensor.stack([bitsOf(own, 0, 6), last], -2).flatten(-3);
  },
};
