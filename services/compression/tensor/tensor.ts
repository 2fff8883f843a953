import type { DType } from "./dtype";

export type Operand = Tensor | number | string | boolean | null | readonly Operand[];
type Numeric = Tensor | number;
type Nested = number | readonly Nested[];

/**
 * A lazy tensor: a node of an expression that the sidecar evaluates when a Session asks for it.
 * Methods follow PyTorch in broadcasting, type promotion and negative axes.
 */
export class Tensor {
  constructor(
    /** A name in the sidecar's op table. */
    readonly op: string,
    readonly operands: readonly Operand[],
  ) {}

  static of(values: Nested, dtype: DType = "F32"): Tensor {
    return new Tensor("constant", [values, dtype]);
  }

  static zeros(shape: readonly number[], dtype: DType = "F32"): Tensor {
    return new Tensor("zeros", [shape, dtype]);
  }

  /** Draws uniformly from [0, 1). One seed gives one result, on any device. */
  static uniform(shape: readonly number[], seed: number): Tensor {
    return new Tensor("uniform", [shape, seed]);
  }

  /** An argument of a traced function. */
  static input(name: string): Tensor {
    return new Tensor("input", [name]);
  }

  /** Gives seconds from some start. The clock is read once all earlier nodes of a program have run. */
  static clock(): Tensor {
    return new Tensor("clock", []);
  }

  static stack(tensors: readonly Tensor[], axis = 0): Tensor {
    return new Tensor("stack", [tensors, axis]);
  }

  static concatenate(tensors: readonly Tensor[], axis = 0): Tensor {
    return new Tensor("concatenate", [tensors, axis]);
  }

  static einsum(equation: string, ...tensors: Tensor[]): Tensor {
    return new Tensor("einsum", [equation, tensors]);
  }

  static where(condition: Tensor, whenTrue: Numeric, whenFalse: Numeric): Tensor {
    return new Tensor("where", [condition, whenTrue, whenFalse]);
  }

  /** What a module with several results returns. */
  static tuple(...tensors: Tensor[]): Tensor {
    return new Tensor("tuple", [tensors]);
  }

  private apply(op: string, ...operands: Operand[]): Tensor {
    return new Tensor(op, [this, ...operands]);
  }

  add(other: Numeric): Tensor {
    return other === 0 ? this : this.apply("add", other);
  }

  sub(other: Numeric): Tensor {
    return other === 0 ? this : this.apply("sub", other);
  }

  mul(other: Numeric): Tensor {
    return other === 1 ? this : this.apply("mul", other);
  }

  div(other: Numeric): Tensor {
    return this.apply("div", other);
  }

  pow(exponent: Numeric): Tensor {
    return this.apply("pow", exponent);
  }

  neg(): Tensor {
    return this.apply("neg");
  }

  abs(): Tensor {
    return this.apply("abs");
  }

  exp(): Tensor {
    return this.apply("exp");
  }

  log(): Tensor {
    return this.apply("log");
  }

  sqrt(): Tensor {
    return this.apply("sqrt");
  }

  silu(): Tensor {
    return this.apply("silu");
  }

  gelu(): Tensor {
    return this.apply("gelu");
  }

  tanh(): Tensor {
    return this.apply("tanh");
  }

  arcSine(): Tensor {
    return this.apply("arcSine");
  }

  floor(): Tensor {
    return this.apply("floor");
  }

  maximum(other: Tensor): Tensor {
    return this.apply("maximum", other);
  }

  /** Rounds half to even. */
  round(): Tensor {
    return this.apply("round");
  }

  /** `null` leaves a side open. No gradient passes from outside the bounds. */
  clamp(low: number | null, high: number | null): Tensor {
    return this.apply("clamp", low, high);
  }

  equal(other: Numeric): Tensor {
    return this.apply("equal", other);
  }

  less(other: Numeric): Tensor {
    return this.apply("less", other);
  }

  isFinite(): Tensor {
    return this.apply("isFinite");
  }

  bitAnd(other: Numeric): Tensor {
    return this.apply("bitAnd", other);
  }

  bitOr(other: Numeric): Tensor {
    return this.apply("bitOr", other);
  }

  shiftLeft(places: Numeric): Tensor {
    return this.apply("shiftLeft", places);
  }

  shiftRight(places: number): Tensor {
    return places === 0 ? this : this.apply("shiftRight", places);
  }

  /** Counts, for each value, the rising boundaries that lie below it. */
  bucketize(boundaries: readonly number[]): Tensor {
    return this.apply("bucketize", boundaries);
  }

  /** Takes these values as indices into a short table, and gives its entries in FP32. */
  lookUp(table: readonly number[]): Tensor {
    return this.apply("lookUp", table);
  }

  /** With no axis, this and the next three reduce over all axes. */
  sum(axis?: number): Tensor {
    return this.apply("sum", axis ?? []);
  }

  mean(axis?: number): Tensor {
    return this.apply("mean", axis ?? []);
  }

  max(axis?: number): Tensor {
    return this.apply("max", axis ?? []);
  }

  min(axis?: number): Tensor {
    return this.apply("min", axis ?? []);
  }

  argMax(axis: number): Tensor {
    return this.apply("argMax", axis);
  }

  /** The positions that put the last axis in rising order. The sort is stable. */
  argSort(): Tensor {
    return this.apply("argSort");
  }

  /** Gives the Euclidean norm. */
  norm(axis: number): Tensor {
    return this.apply("norm", axis);
  }

  cumulativeSum(axis: number): Tensor {
    return this.apply("cumulativeSum", axis);
  }

  softmax(axis: number): Tensor {
    return this.apply("softmax", axis);
  }

  /** Gives the largest values along the last axis, in falling order. */
  topK(count: number): { values: Tensor; indices: Tensor } {
    const result = this.apply("topK", count);
    return { values: result.item(0), indices: result.item(1) };
  }

  matmul(other: Tensor): Tensor {
    return this.apply("matmul", other);
  }

  /** Multiplies each row by the out x in matrix that it chose from an expert tensor. -1 chooses zeros. */
  chosenMatmul(matrices: Tensor, choices: Tensor): Tensor {
    return this.apply("chosenMatmul", matrices, choices);
  }

  /** For a matrix X, gives a matrix that, added to its transpose, is XᵀX. It takes half the work. */
  halfGram(): Tensor {
    return this.apply("halfGram");
  }

  /** Stacks a `halfGram` for each group of consecutive rows, where the groups have these lengths. */
  halfGrams(counts: Tensor): Tensor {
    return this.apply("halfGrams", counts);
  }

  /** Gives the diagonal of the last two axes. */
  diagonal(): Tensor {
    return this.apply("diagonal");
  }

  /** Makes the last axis the diagonal of a matrix. */
  asDiagonal(): Tensor {
    return this.apply("asDiagonal");
  }

  /** `failure` is above zero for each matrix that is not positive definite. */
  cholesky(): { lower: Tensor; failure: Tensor } {
    const result = this.apply("cholesky");
    return { lower: result.item(0), failure: result.item(1) };
  }

  /** The inverse of the matrix whose lower Cholesky factor this is. */
  choleskyInverse(): Tensor {
    return this.apply("choleskyInverse");
  }

  /** Images are count x channels x height x width, and keep their size. */
  convolve(kernels: Tensor, bias: Tensor): Tensor {
    return this.apply("convolve", kernels, bias);
  }

  /** Trades channels of images for `factor` times their height and width. */
  pixelShuffle(factor: number): Tensor {
    return this.apply("pixelShuffle", factor);
  }

  /** The thin decomposition `u * diag(s) * vT` of the last two axes. */
  svd(): { u: Tensor; s: Tensor; vT: Tensor } {
    const result = this.apply("svd");
    return { u: result.item(0), s: result.item(1), vT: result.item(2) };
  }

  /** Gives a symmetric matrix's eigenvalues in falling order, and its eigenvectors as columns. */
  eigen(): { values: Tensor; vectors: Tensor } {
    const result = this.neg().apply("eigh");
    return { values: result.item(0).neg(), vectors: result.item(1) };
  }

  /** The thin decomposition `q * r`, in which q has orthonormal columns. */
  qr(): { q: Tensor; r: Tensor } {
    const result = this.apply("qr");
    return { q: result.item(0), r: result.item(1) };
  }

  reshape(shape: readonly number[]): Tensor {
    return this.apply("reshape", shape);
  }

  /** Takes all of `other`'s axes but its last, and one more for what is left. */
  reshapeLike(other: Tensor): Tensor {
    return this.apply("reshapeLike", other);
  }

  flatten(first = 0, last = -1): Tensor {
    return this.apply("flatten", first, last);
  }

  /** Splits an axis into several. */
  unflatten(axis: number, sizes: readonly number[]): Tensor {
    return this.apply("unflatten", axis, sizes);
  }

  unsqueeze(axis: number): Tensor {
    return this.apply("unsqueeze", axis);
  }

  transpose(first = -2, second = -1): Tensor {
    return this.apply("transpose", first, second);
  }

  permute(axes: readonly number[]): Tensor {
    return this.apply("permute", axes);
  }

  contiguous(): Tensor {
    return this.apply("contiguous");
  }

  narrow(axis: number, start: number, length: number): Tensor {
    return this.apply("narrow", axis, start, length);
  }

  select(axis: number, index: Numeric): Tensor {
    return this.apply("select", axis, index);
  }

  /** Appends zeros along the last axis. */
  padEnd(count: number): Tensor {
    return count === 0 ? this : this.apply("pad", [0, count]);
  }

  /** Moves the last axis so many places on. Zeros come in at its start. */
  delayed(places: number): Tensor {
    return places === 0 ? this : this.apply("pad", [places, -places]);
  }

  repeatEach(times: number, axis: number): Tensor {
    return this.apply("repeatEach", times, axis);
  }

  indexSelect(axis: number, indices: Tensor | readonly number[]): Tensor {
    const index = indices instanceof Tensor ? indices : Tensor.of(indices, "I64");
    return this.apply("indexSelect", axis, index);
  }

  gather(axis: number, indices: Tensor): Tensor {
    return this.apply("gather", axis, indices);
  }

  /** Works like `gather`, but the indices broadcast. */
  takeAlong(axis: number, indices: Tensor): Tensor {
    return this.apply("takeAlong", axis, indices);
  }

  /** From each matrix along the first axis, takes the rows that its row of indices names. */
  takeRows(indices: Tensor): Tensor {
    return this.apply("takeRows", indices);
  }

  oneHot(classes: number): Tensor {
    return this.apply("oneHot", classes);
  }

  /** Counts how often each whole number below `classes` occurs in this list. */
  countEach(classes: number): Tensor {
    return this.apply("countEach", classes);
  }

  onesLike(): Tensor {
    return this.apply("onesLike");
  }

  cast(dtype: DType): Tensor {
    return this.apply("cast", dtype);
  }

  castLike(other: Tensor): Tensor {
    return this.apply("castLike", other);
  }

  /** The same bytes as another type, which changes the length of the last axis if its size differs. */
  reinterpret(dtype: DType): Tensor {
    return this.apply("reinterpret", dtype);
  }

  /** Packs each row of unsigned codes into bytes, lowest bit first, with no gap between codes. */
  packBits(bits: number): Tensor {
    return this.apply("packBits", bits);
  }

  unpackBits(bits: number, codesPerRow: number): Tensor {
    return this.apply("unpackBits", bits, codesPerRow);
  }

  /** One member of a tuple. */
  item(index: number): Tensor {
    return this.apply("item", index);
  }

  detach(): Tensor {
    return this.apply("detach");
  }

  /** The straight-through estimator: it has the value of `change(this)` and the gradient of `this`. */
  through(change: (value: Tensor) => Tensor): Tensor {
    return this.apply("straightThrough", change(this.detach()));
  }

  /** The gradient of this scalar with respect to a trainable tensor. */
  gradient(trainable: Tensor): Tensor {
    return this.apply("gradient", trainable);
  }

  /** Gives each row of logits the negative log probability of its target. */
  crossEntropy(targets: Tensor): Tensor {
    return this.apply("crossEntropy", targets);
  }
}
