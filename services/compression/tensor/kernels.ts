import type { Session } from "./session";
import { Tensor } from "./tensor";

/** `reference` runs the plain PyTorch form that a kernel is held to. */
export type KernelForm = "native" | "reference";

function opName(kernel: string, form: KernelForm): string {
  return form === "native" ? kernel : `${kernel}Reference`;
}

/** A value for each row of logits. p is the reference's softmax, and q the other's. */
export interface Divergence {
  /** The sum of min(p, q): the chance that p accepts a token that q drafts. */
  esap: Tensor;
  /** KL(p || q), in nats. Differentiable. */
  kl: Tensor;
  /** -log q of the target. Differentiable. */
  nll: Tensor;
  referenceNll: Tensor;
  /** 1 where the two share a top token. */
  top1: Tensor;
}

export interface Predictions {
  logits: Tensor;
  reference: Tensor;
  targets: Tensor;
}

export function divergence(
  { logits, reference, targets }: Predictions,
  form: KernelForm = "native",
): Divergence {
  const all = new Tensor(opName("divergence", form), [logits, reference, targets]);
  return {
    esap: all.item(0),
    kl: all.item(1),
    nll: all.item(2),
    referenceNll: all.item(3),
    top1: all.item(4),
  };
}

export interface ScaleSearch {
  /** The largest scale. It and the bounds have one entry for each group, on an axis of length 1. */
  scale: Tensor;
  low: Tensor;
  high: Tensor;
  power: number;
  tries: number;
}

/** Gives each group the scale among `scale * t / tries` with the least sum of |error| ^ power. */
export function bestScale(
  groups: Tensor,
  search: ScaleSearch,
  form: KernelForm = "native",
): Tensor {
  const { scale, low, high, power, tries } = search;
  return new Tensor(opName("bestScale", form), [groups, scale, low, high, power, tries]);
}

export interface GroupFit {
  /** Each value's weight in the squared error: matrices x groups of a row x the group's length. */
  importance: Tensor;
  /** Each group's starts lie along the last axis. Without `offsets`, they stay at 0. */
  scales: Tensor;
  offsets?: Tensor;
  /** The levels in rising order. */
  levels: readonly number[];
  /** How often a start is refitted by least squares. */
  rounds: number;
}

/** Gives each group the scale and the offset with which `scale * level + offset` fits it best. */
export function fitGroups(
  groups: Tensor,
  { importance, scales, offsets, levels, rounds }: GroupFit,
  form: KernelForm = "native",
): { scale: Tensor; offset: Tensor } {
  const operands = [groups, importance, scales, offsets ?? null, levels, rounds];
  const best = new Tensor(opName("fitGroups", form), operands);
  return { scale: best.narrow(-1, 0, 1), offset: best.narrow(-1, 1, 1) };
}

export interface QuantizationGrid {
  /** The scale and the zero point have one entry for each group, on an axis of length 1. */
  scale: Tensor;
  zero: Tensor;
  low: number;
  high: number;
}

/**
 * Fake quantization: `scale * (clip(round(scaled)) - zero)`, in one pass forward and one back.
 * Gradients reach `scaled` and the scales. They pass straight through the rounding, and clipping
 * blocks them.
 */
export function fakeQuantize(
  scaled: Tensor,
  { scale, zero, low, high }: QuantizationGrid,
  form: KernelForm = "native",
): Tensor {
  return new Tensor(opName("rounding", form), [scaled, scale, zero, low, high]);
}

/** An out x in matrix, or an expert tensor, whose weights are `scale * (code - zero)`. */
export interface PackedMatrix {
  /** The codes are as `packBits` writes them. */
  codes: Tensor;
  /** There is a 16-bit scale for each `groupLength` inputs of a row. */
  scales: Tensor;
  /** Each scale has a byte. With no zeros, the zero point is the middle code or, at one bit, a half. */
  zeros?: Tensor;
  bits: number;
  groupLength: number;
}

/** Multiplies rows of inputs by a packed matrix, or each by the expert that it chose. */
export function packedMatvec(
  inputs: Tensor,
  { codes, scales, zeros, bits, groupLength }: PackedMatrix,
  choices?: Tensor,
  form: KernelForm = "native",
): Tensor {
  const operands = [inputs, codes, scales, zeros ?? null, bits, groupLength, choices ?? null];
  return new Tensor(opName("packedMatvec", form), operands);
}

/** Vector-quantized out x in matrices, whose codes each name the values of a few rows in one column. */
export interface CodedMatrix {
  /** The codes are as `packBits` writes them. */
  codes: Tensor;
  /** The shape is books x centres x values, with one book in all or one for each matrix. */
  codebook: Tensor;
  /** A byte for each `runLength` stored values of a row, which names a factor in `table`. */
  scales: Tensor;
  table: Tensor;
  /** For each strip of rows, an I32 says where each column is stored. */
  places: Tensor;
  runLength: number;
  /** The count leaves out the rows that only pad the last strip. */
  rows: number;
}

/** Multiplies rows of inputs by a single coded matrix, or each by the matrix that it chose. */
export function codebookMatvec(
  inputs: Tensor,
  { codes, codebook, scales, table, places, runLength, rows }: CodedMatrix,
  choices?: Tensor,
  form: KernelForm = "native",
): Tensor {
  const operands = [
    inputs,
    codes,
    codebook,
    scales,
    table,
    places,
    runLength,
    rows,
    choices ?? null,
  ];
  return new Tensor(opName("codebookMatvec", form), operands);
}

/** Multiplies rows of inputs by an out x in matrix in 16 bits. */
export function halfMatvec(inputs: Tensor, matrix: Tensor): Tensor {
  return new Tensor("halfMatvec", [inputs, matrix]);
}

/** Low-rank factors. A component's row is its values along the inputs, and then along the outputs. */
export interface PackedFactors {
  /** The codes of the leading components, if any, with a byte of zero point for each group. */
  codes?: Tensor;
  zeros?: Tensor;
  /** The signs of the other components, if any. */
  signs?: Tensor;
  /** Each group of each component has an FP16 scale. */
  scales: Tensor;
  bits: number;
  groupLength: number;
  outputs: number;
}

/** Multiplies rows of inputs by the factors' product, which is never formed. */
export function factorsMatvec(
  inputs: Tensor,
  { codes, zeros, signs, scales, bits, groupLength, outputs }: PackedFactors,
  form: KernelForm = "native",
): Tensor {
  const parts = [codes ?? null, zeros ?? null, signs ?? null, scales];
  return new Tensor(opName("factorsMatvec", form), [inputs, ...parts, bits, groupLength, outputs]);
}

/** An expert tensor with some matrices stored in pairs. `MergedExperts` describes its parts. */
export interface PairedMatrices {
  parts: Readonly<Partial<Record<string, Tensor>>>;
  /** The bits of a magnitude's code, or 0 for 16-bit words. */
  bits: number;
  groupLength: number;
  pairs: number;
  rows: number;
  width: number;
}

const PAIRED_PARTS = ["places", "words", "singles", "codes", "scales", "states", "signs"];

/** Keeps the matrices as the kernel takes them. The parts are checked once, and are not copied. */
export async function heldMergedExperts(
  session: Session,
  { parts, bits, groupLength, pairs, rows, width }: PairedMatrices,
): Promise<Tensor> {
  const tensors = PAIRED_PARTS.map((part) => parts[part] ?? null);
  const paired = new Tensor("pairedTensor", [...tensors, bits, groupLength, pairs, rows, width]);
  const [{ handle }] = await session.keep([paired]);
  return new Tensor("heldPairedTensor", [handle]);
}

/** Sums each token's experts, `down(silu(gate) * up)`, decoding two held tensors as it multiplies. */
export function pairedExperts(
  tokens: readonly [hidden: Tensor, chosen: Tensor, weights: Tensor],
  tensors: readonly [gateUp: Tensor, down: Tensor],
  form: KernelForm = "native",
): Tensor {
  return new Tensor(opName("pairedExperts", form), [...tokens, ...tensors]);
}
