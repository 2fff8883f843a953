/**
 * GPTQ for one matrix: Algorithm 1 of https://arxiv.org/abs/2210.17323. It minimises ‖WX − QX‖² by
 * quantizing the columns of W one at a time, while the remaining columns make up for each error.
 *
 * The paper takes its updates from the Cholesky factor of H⁻¹. Factoring H = L D Lᵀ with the columns
 * in reverse order gives the same updates with no inverse:
 *
 *     Q[:, k] = quant(W[:, k] + Σ_{j > k} (W[:, j] − Q[:, j]) L[j, k]),  from the last k to the first.
 *
 * With a Hessian G of the outputs too, the rows are quantized in a few sets, and the same rule with
 * G's factor has each set make up for the errors of those before it.
 *
 * Tensors have a first axis for the experts of an expert tensor. gptq-model.ts goes through a model.
 */
import { Type, type Static } from "@sinclair/typebox";
import type { Grid, Ranges } from "../../encodings/grid";
import { product, range } from "../../numbers";
import { mapValues } from "../../records";
import { feedErrorsForward } from "../../tensor/loops";
import type { Session } from "../../tensor/session";
import { Tensor } from "../../tensor/tensor";
import type { Hessians } from "../sequential/hessians";
import { type Fallback, fallbacksOf } from "./gptq-fallbacks";

export const GptqOptions = Type.Object({
  damping: Type.Number({
    minimum: 1e-6,
    maximum: 1,
    default: 0.01,
    description: "For GPTQ: the Hessian's damping λ, as a share of its typical diagonal entry.",
  }),
  activationOrder: Type.Boolean({
    default: true,
    description:
      "For GPTQ: quantizes the columns with the largest activations first (act-order). The stored layout is the same.",
  }),
});
export type GptqSettings = Static<typeof GptqOptions>;

export const HESSIANS = ["inputs", "fisher"] as const;
export const HESSIAN_DESCRIPTION =
  "What GPTQ minimises. `inputs` is each layer's output error. `fisher` is an estimate of the " +
  "model's KL from a backward pass, which loses less and takes about four times as long.";

/** A Hessian whose numerical rank is below this share of its size tells little about other text. */
const LEAST_RANK = 0.25;
const CAUTIOUS_DAMPING = 0.1;
/** λ follows the mean of diag(H) up to this many medians. Beyond, a few huge activations would drown the rest. */
const MOST_SKEW = 10;

/** Gradients are drawn, so the Fisher factors are noisy, and get at least this much damping. */
const FISHER_DAMPING = { H: 0.1, G: 0.3 };
/** Each set of rows takes a loop over the columns. More sets than this gain nothing. */
const ROW_SETS = 8;

/** Scales H to a typical diagonal entry of 1. An unusable H becomes zero, which gives round to nearest. */
function normalised(halfH: Tensor, columns: number): Tensor {
  const diagonal = halfH.diagonal().mul(2);
  const mean = diagonal.mean(-1);
  const median = diagonal.topK(Math.ceil(columns / 2)).values.min(-1);
  const cap = median.mul(MOST_SKEW).maximum(mean.div(1000));
  const typical = Tensor.where(mean.less(cap), mean, cap).reshape([-1, 1, 1]);
  const isUsable = typical
    .log()
    .add(mean.reshape([-1, 1, 1]))
    .isFinite();
  return Tensor.where(isUsable, halfH.div(typical), 0);
}

/**
 * Lᵀ and D of H + λI = L D Lᵀ. Where the factorisation fails or H has little rank, λ grows, and `causes`
 * gains the reason.
 */
async function dampedCholesky(
  session: Session,
  H: Tensor,
  columns: number,
  damping: number,
  causes: (Fallback["cause"] | undefined)[],
): Promise<{ Lt: Tensor; D: Tensor; dampings: number[] }> {
  const dampings = causes.map(() => damping);
  for (;;) {
    const lambda = Tensor.of(dampings).unsqueeze(-1);
    const ones = Tensor.zeros([columns]).add(1);
    const { lower, failure } = H.add(lambda.mul(ones).asDiagonal()).cholesky();
    const pivots = lower.diagonal();
    const [Lt, D, ...checks] = await session.keep([
      lower.transpose().div(pivots.unsqueeze(-1)),
      pivots.pow(2),
      failure,
      // An entry of D is λ plus what a column adds to the columns before it, so this counts H's rank.
      lambda.mul(2).less(pivots.pow(2)).sum(-1),
    ]);
    const [failures, ranks] = await session.fetch(checks);

    const tried = dampings.join();
    for (const at of dampings.keys()) {
      const hasLittleRank = ranks.values[at] < LEAST_RANK * columns;
      if (failures.values[at] > 0) {
        dampings[at] *= 10;
        causes[at] ??= "ill-conditioned";
      } else if (!causes[at] && dampings[at] < CAUTIOUS_DAMPING && hasLittleRank) {
        dampings[at] = CAUTIOUS_DAMPING;
        causes[at] = "little variety";
      }
    }
    if (dampings.join() === tried) return { Lt, D, dampings };
  }
}

export function columnsOf({ shape }: Grid): number {
  return shape[shape.length - 1];
}

export interface FactoredHessians {
  /** The columns, from the last to be quantized to the first. L and D are in this order. */
  perm: Tensor;
  Lt: Tensor;
  D: Tensor;
  halfG?: Tensor;
  fallbacks: Fallback[];
}

/** One factorisation serves every projection that has this input, and all their rows. */
export async function factorHessian(
  session: Session,
  { halfH, halfG, tokens }: Hessians,
  columns: number,
  { activationOrder, damping }: GptqSettings,
): Promise<FactoredHessians> {
  const diagonal = halfH.diagonal();
  const reversed = Tensor.of(
    tokens.map(() => range(columns).toReversed()),
    "I64",
  );
  const [perm] = await session.keep([activationOrder ? diagonal.argSort() : reversed]);
  const permuted = normalised(halfH, columns).takeRows(perm).transpose().takeRows(perm);
  const H = permuted.add(permuted.transpose());

  const [dead, finite] = await session.fetch([
    diagonal.equal(0).sum(-1),
    diagonal.sum(-1).isFinite().cast("F32"),
  ]);
  const causes = tokens.map((count, at): Fallback["cause"] | undefined => {
    if (count === 0 || dead.values[at] === columns) return "unseen";
    return finite.values[at] ? undefined : "not finite";
  });
  const least = halfG ? Math.max(damping, FISHER_DAMPING.H) : damping;
  const { Lt, D, dampings } = await dampedCholesky(session, H, columns, least, causes);
  return { perm, Lt, D, halfG, fallbacks: fallbacksOf(causes, dampings, dead.values) };
}

/** Quantizes some rows of Wᵀ, which `pick` takes from a tensor. Gives them as they stood, and as Q. */
type QuantizeRows = (Wt: Tensor, pick: (all: Tensor) => Tensor) => { updated: Tensor; Q: Tensor };

/** Wᵀ is matrices x columns x rows. Neighbouring rows are in different sets, since they are most alike. */
function bySetsOfRows(Wt: Tensor, halfG: Tensor, rows: number, quantize: QuantizeRows): Tensor {
  const sets = range(Math.min(ROW_SETS, rows)).map((set) =>
    range(rows).filter((row) => row % ROW_SETS === set),
  );
  const order = Tensor.of(sets.flat(), "I64");
  const half = normalised(halfG, rows).indexSelect(-1, order).indexSelect(-2, order);
  const lambda = Tensor.zeros([rows]).add(FISHER_DAMPING.G).asDiagonal();
  const { lower, failure } = half.add(half.transpose()).add(lambda).cholesky();
  const L = Tensor.where(failure.reshape([-1, 1, 1]).equal(0), lower, lambda);

  const [updates, errors]: Tensor[][] = [[], []];
  let end = rows;
  for (const set of sets.toReversed()) {
    const pick = (all: Tensor): Tensor => all.indexSelect(-1, Tensor.of(set, "I64"));
    const [own, start] = [pick(Wt), end - set.length];
    let target = own;
    if (errors.length > 0) {
      const strip = L.narrow(-1, start, set.length);
      const [pivot, below] = [
        strip.narrow(-2, start, set.length),
        strip.narrow(-2, end, rows - end),
      ];
      const inverse = pivot.transpose().matmul(pivot.choleskyInverse());
      target = own.add(Tensor.concatenate([...errors], -1).matmul(below.matmul(inverse)));
    }
    const { updated, Q } = quantize(target, pick);
    updates.unshift(updated);
    errors.unshift(own.sub(Q));
    end = start;
  }
  return Tensor.concatenate(updates, -1).indexSelect(-1, order.argSort());
}

/**
 * Gives W as each column stood when it was quantized, so that its nearest levels on the grid are Q.
 * The ranges are fixed beforehand (static groups), so act-order leaves no trace in what is stored.
 * The loss is Σ D[k] (W[:, k] − Q[:, k])² over those columns, so `rangesFor` is given D as each input's
 * importance.
 */
export async function gptq(
  {
    grid,
    W,
    rangesFor,
  }: { grid: Grid; W: Tensor; rangesFor: (importance: Tensor) => Promise<Ranges> | Ranges },
  { perm, Lt, D, halfG }: FactoredHessians,
): Promise<{ W: Tensor; ranges: Ranges }> {
  const [rows] = grid.shape.slice(-2);
  const ranges = await rangesFor(D.gather(-1, perm.argSort()));

  // The loop runs over rows, so everything is transposed, and each column takes its group's range.
  const byColumn = (tensor: Tensor, order: Tensor): Tensor =>
    tensor
      .reshape([product(grid.shape.slice(0, -2)), rows, -1])
      .transpose()
      .takeRows(order);
  const groups = perm.div(grid.groupLength).floor().cast("I64");
  const columnRanges: Record<string, Tensor> = {
    scale: byColumn(ranges.scale, groups),
    ...(ranges.zero && { zero: byColumn(ranges.zero, groups) }),
  };
  const quant = (w: Tensor, ofColumn: (name: "scale" | "zero") => Tensor): Tensor => {
    const [scale, zero] = [ofColumn("scale"), ranges.zero && ofColumn("zero")];
    return grid.nearest(w.div(scale).add(zero)).sub(zero).mul(scale);
  };

  // This is the sum above, with the paper's lazy batch updates. The sidecar runs the loop, in
  // kernels/espalier_sidecar/ops/error_feedback.py.
  const quantize: QuantizeRows = (Wt, pick) => {
    const own = mapValues(columnRanges, pick);
    const updated = feedErrorsForward(Wt, Lt, own, quant);
    return { updated, Q: quant(updated, (name) => own[name]) };
  };
  const Wt = byColumn(W, perm);
  const updated = halfG
    ? bySetsOfRows(Wt, halfG, rows, quantize)
    : quantize(Wt, (all) => all).updated;
  const unpermuted = updated.takeRows(perm.argSort());
  return { W: unpermuted.transpose().contiguous().reshape(grid.shape), ranges };
}
