/**
 * GPTQ for one matrix: Algorithm 1 of https://arxiv.org/abs/2210.17323. It minimises ‖WX − QX‖² by
 * quantizing the columns of W one at a time, while the remaining columns make up for each error.
 *
 * The paper takes its updates from the Cholesky factor of H⁻¹. Factoring H = L D Lᵀ with the columns
 * in reverse order gives the same updates with no inverse:
 *
 *     Q[:, k] = quant(W[:, k] + Σ_{j > k} (W[:, j] − Q[:, j]) L[j, k]),  from the last k to the first.
 *
 * Tensors have a first axis for the experts of an expert tensor. gptq-model.ts goes through a model.
 */
import { Type, type Static } from "@sinclair/typebox";
import type { Grid, Ranges } from "../../encodings/grid";
import { product, range } from "../../numbers";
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

/** A Hessian whose numerical rank is below this share of its size tells little about other text. */
const LEAST_RANK = 0.25;
const CAUTIOUS_DAMPING = 0.1;
/** λ follows the mean of diag(H) up to this many medians. Beyond, a few huge activations would drown the rest. */
const MOST_SKEW = 10;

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

/** Orders the columns, from the last to be quantized to the first, and factors H in that order. */
async function factorHessian(
  session: Session,
  { halfH, tokens }: Hessians,
  columns: number,
  { activationOrder, damping }: GptqSettings,
): Promise<{ perm: Tensor; Lt: Tensor; D: Tensor; fallbacks: Fallback[] }> {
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
  const { Lt, D, dampings } = await dampedCholesky(session, H, columns, damping, causes);
  return { perm, Lt, D, fallbacks: fallbacksOf(causes, dampings, dead.values) };
}

/**
 * Gives W as each column stood when it was quantized, so that its nearest levels on the grid are Q.
 * The ranges are fixed beforehand (static groups), so act-order leaves no trace in what is stored.
 * The loss is Σ D[k] (W[:, k] − Q[:, k])² over those columns, so `rangesFor` is given D as each input's
 * importance.
 */
export async function gptq(
  session: Session,
  {
    grid,
    W,
    rangesFor,
  }: { grid: Grid; W: Tensor; rangesFor: (importance: Tensor) => Promise<Ranges> | Ranges },
  hessians: Hessians,
  settings: GptqSettings,
): Promise<{ W: Tensor; ranges: Ranges; fallbacks: Fallback[] }> {
  const [rows, columns] = grid.shape.slice(-2);
  const { perm, Lt, D, fallbacks } = await factorHessian(session, hessians, columns, settings);
  const ranges = await rangesFor(D.gather(-1, perm.argSort()));

  // The loop runs over rows, so everything is transposed, and each column takes its group's range.
  const byColumn = (tensor: Tensor, order: Tensor): Tensor =>
    tensor
      .reshape([product(grid.shape.slice(0, -2)), rows, -1])
      .transpose()
      .takeRows(order);
  const groups = perm.div(grid.groupLength).floor().cast("I64");
  const columnRanges = {
    scale: byColumn(ranges.scale, groups),
    ...(ranges.zero && { zero: byColumn(ranges.zero, groups) }),
  };
  const quant = (w: Tensor, ofColumn: (name: "scale" | "zero") => Tensor): Tensor => {
    const [scale, zero] = [ofColumn("scale"), ranges.zero && ofColumn("zero")];
    return grid.nearest(w.div(scale).add(zero)).sub(zero).mul(scale);
  };

  // This is the sum above, with the paper's lazy batch updates. The sidecar runs the loop, in
  // kernels/espalier_sidecar/ops/error_feedback.py.
  const updated = feedErrorsForward(byColumn(W, perm), Lt, columnRanges, quant);
  const unpermuted = updated.takeRows(perm.argSort());
  return { W: unpermuted.transpose().contiguous().reshape(grid.shape), ranges, fallbacks };
}
