/**
 * Approximates the Hessian of the model's KL with respect to each projection by a Kronecker product,
 * G ⊗ H. For a token, x is the projection's input and g is the gradient at its output, of a drawn
 * token's log-probability:
 *
 *     H = Σ ‖g‖² x xᵀ, so that a token counts by how much its error would move the predictions.
 *     G = Σ g gᵀ / ‖g‖, which says how errors in different outputs add up or cancel.
 *
 * Dividing G's terms keeps a few tokens with huge gradients from being all that it knows.
 */
import type { Block } from "../../families/architecture";
import { largest, product, sum } from "../../numbers";
import type { Progress } from "../../progress";
import type { Stage } from "../../stage/method";
import {
  gradientObserver,
  inputObserver,
  type Observer,
  ofOutputGradients,
  pooled,
} from "../../tensor/overlay";
import type { Session } from "../../tensor/session";
import { Tensor } from "../../tensor/tensor";
import { estimationIn, slicesOf } from "../sensitivity/fisher";
import type { Hessians } from "../sequential/hessians";
import { inBlock, type QuantizedLinear } from "./quantized-model";

/** One backward pass measures as many blocks as this holds, and any room that the device has to spare. */
const BYTES_PER_PASS = 4e9;

function bytesOf(linears: readonly QuantizedLinear[]): number {
  const values = linears.map(({ grid: { shape } }) => {
    const [rows, columns] = shape.slice(-2);
    return product(shape.slice(0, -2)) * (rows ** 2 + columns ** 2);
  });
  return 4 * sum(values);
}

/** The memory that the factors of one pass take. */
export function fisherBytes(blocks: readonly Block[], linears: readonly QuantizedLinear[]): number {
  const each = blocks.map((block) => bytesOf(inBlock(linears, block)));
  return Math.min(
    sum(each),
    Math.max(
      BYTES_PER_PASS,
      largest(each, (bytes) => bytes),
    ),
  );
}

/** Padding has no gradient, and so adds nothing. */
function factorsOf(inputs: Tensor, gradients: Tensor, counts: Tensor): Tensor[] {
  const norms = gradients.cast("F32").norm(-1).unsqueeze(-1);
  const weighted = [inputs.mul(norms), gradients.div(norms.sqrt().clamp(1e-15, null))];
  return [counts, ...weighted.map((rows) => rows.castLike(inputs).halfGrams(counts))];
}

function observerOf({ linear }: QuantizedLinear): Observer {
  if (linear.isExpertTensor) {
    const [inputs, counts] = [Tensor.input("inputs"), Tensor.input("counts")];
    const measure = (gradients: Tensor): Tensor[] => factorsOf(inputs, gradients, counts);
    return pooled(ofOutputGradients(inputObserver(linear.weight, "sum", measure)));
  }
  return gradientObserver(linear.module, "sum", (call) => {
    const counts = call.mask.sum().unsqueeze(0);
    return factorsOf(call.argument(0).flatten(0, -2), call.gradients.flatten(0, -2), counts);
  });
}

/** Gives a block's factors, in the order of its linears. Ask for the blocks in their order. */
export type FactorsOfBlock = (block: Block, progress: Progress) => Promise<Hessians[]>;

export async function withFisherFactors<T>(
  stage: Stage,
  linears: readonly QuantizedLinear[],
  work: (factorsOf: FactorsOfBlock) => Promise<T>,
): Promise<T> {
  const { blocks } = stage.input.layout.architecture;
  const room = BYTES_PER_PASS + (stage.session.settings.workBytes ?? 0) / 2;
  const measured = new Map<string, Hessians>();
  let session: Session | undefined;

  /** Lists the linears of this block, and of as many later ones as there is room for. */
  function linearsFrom(first: Block): QuantizedLinear[] {
    const chosen: QuantizedLinear[] = [];
    for (const block of blocks.slice(blocks.findIndex(({ module }) => module === first.module))) {
      const own = inBlock(linears, block);
      if (chosen.length > 0 && bytesOf([...chosen, ...own]) > room) break;
      chosen.push(...own);
    }
    return chosen;
  }

  async function measure(own: readonly QuantizedLinear[], progress: Progress): Promise<void> {
    await session?.close();
    session = stage.session.inner();
    const samples = await stage.samples("calibration");
    const estimation = await estimationIn(stage, "factors", { samples, progress });
    const [{ losses }] = slicesOf({ ...estimation, draws: 1 }, 0, samples.length);
    const model = estimation.model.in(session);
    const held = await model.observe(samples, own.map(observerOf), { losses, progress });
    const counts = await session.fetch(own.map((_, at) => held[3 * at]));
    measured.clear();
    for (const [at, { linear }] of own.entries()) {
      const [halfH, halfG] = held.slice(3 * at + 1);
      measured.set(linear.weight, { halfH, halfG, tokens: counts[at].values });
    }
  }

  try {
    return await work(async (block, progress) => {
      const weights = inBlock(linears, block).map(({ linear }) => linear.weight);
      if (weights.some((weight) => !measured.has(weight)))
        await measure(linearsFrom(block), progress);
      return weights.map((weight) => measured.get(weight) as Hessians);
    });
  } finally {
    await session?.close();
  }
}
