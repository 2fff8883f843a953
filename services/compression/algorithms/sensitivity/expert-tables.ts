/**
 * Measures a[t, e] = g · E_e(x_t) for every token t and every expert e, routed or not. With routing
 * weights w, a layer's output then moves g · d by Σ_e (w' - w)[t, e] a[t, e], for any new weights w'.
 */
import { type MixtureOfExperts, routerOutputs } from "../../families/architecture";
import type { Layout } from "../../model/layout";
import { range, sum } from "../../numbers";
import { seedFor } from "../../random";
import { gradientObserver, type ModuleCall, observer, type Observer } from "../../tensor/overlay";
import type { Session } from "../../tensor/session";
import { Tensor } from "../../tensor/tensor";
import { layOutFile } from "../../weight-files/safetensors";
import { writeTensorFile } from "../../weight-files/tensor-file";
import { DRAWS, type Estimation, klPerSquare, type Slice, slicesOf } from "./fisher";

/** Raise the number when what is saved, or what it means, changes. */
const SAVED_TABLES = "expert tables 1";
/** Without gradients, each token has this many random directions in their place. */
const DIRECTIONS = 8;
/** The tokens take turns among this many sets of directions. It is a power of two. */
const DIRECTION_SETS = 256;
const PARTS = ["logits", "weightSums", "products"] as const;

/** `fisher` projects the outputs on gradients. `reconstruction` measures the output's own error. */
export type Projection = "fisher" | "reconstruction";

export interface ExpertTable {
  moe: MixtureOfExperts;
  experts: number;
  /** The layer's `choiceBias`, if it has one. */
  bias?: Tensor;
  /** The router's logits are tokens x experts. */
  logits: Tensor;
  /** The sum of each token's routing weights. */
  weightSums: Tensor;
  /** The products a are tokens x draws x experts. */
  products: Tensor;
  /** Turns a sum of squares into KL, or into the mean squared error of the layer's output. */
  factor: number;
}

/** The memory of the tables, and of their copy when the slices are joined. */
export function tableBytes(experts: number, tokens: number, projection: Projection): number {
  return 2 * 4 * experts * tokens * (1 + (projection === "fisher" ? DRAWS : DIRECTIONS));
}

/** `directions` is draws x tokens x the experts' output width. */
function productsOf(call: ModuleCall, experts: number, directions: Tensor): Tensor {
  const [chosen, weights] = [1, 2].map((at) => call.argument(at).narrow(-1, 0, 1).onesLike());
  const products = range(experts).map((expert) => {
    const output = call.forward(call.argument(0), chosen.mul(expert), weights);
    return directions.mul(output.flatten(0, -2)).cast("F32").sum(-1);
  });
  return Tensor.stack(products, -1).transpose(0, 1);
}

function routerObserver({ router }: MixtureOfExperts): Observer {
  return observer(router.module, "concatenate", ({ output }) => {
    const { logits, weights } = routerOutputs(router, output);
    return [logits.flatten(0, -2).cast("F32"), weights.cast("F32").sum(-1).flatten()];
  });
}

function gradientProducts(moe: MixtureOfExperts, experts: number): Observer {
  return gradientObserver(moe.expertsModule, "concatenate", (call) =>
    productsOf(call, experts, call.gradients.flatten(1, -2)),
  );
}

/** For random signs r, the mean of (r · d)² is ‖d‖², so a few directions measure the error. */
function randomProducts(moe: MixtureOfExperts, layout: Layout, seed: number): Observer {
  const [experts, width] = layout.matrixShape(moe.down);
  const signs = Tensor.uniform([DIRECTIONS, DIRECTION_SETS, width], seed).round().mul(2).sub(1);
  return observer(moe.expertsModule, "concatenate", (call) => {
    const isReal = call.mask.flatten();
    const turns = isReal.cumulativeSum(0).bitAnd(DIRECTION_SETS - 1);
    return productsOf(call, experts, signs.indexSelect(1, turns).mul(isReal.unsqueeze(-1)));
  });
}

async function writeTensors(session: Session, path: string, tensors: Tensor[]): Promise<void> {
  const shapes = await session.shapes(tensors);
  const types = shapes.map((shape, at) => ({
    name: String(at),
    type: { dtype: "F32" as const, shape },
  }));
  const file = layOutFile(types);
  const placed = tensors.map((tensor, at) => [
    { tensor, offset: file.offsets.get(String(at)) as number, bytes: 0 },
  ]);
  await writeTensorFile(session, path, file, placed);
}

export async function measureExpertTables(
  estimation: Estimation,
  layout: Layout,
  layers: readonly MixtureOfExperts[],
  projection: Projection,
): Promise<ExpertTable[]> {
  const { session, model, samples, seed, savepoints } = estimation;
  const isFisher = projection === "fisher";
  const observers = layers.flatMap((moe) => [
    routerObserver(moe),
    isFisher
      ? gradientProducts(moe, layout.lengthOf(moe.experts))
      : randomProducts(moe, layout, seedFor(seed, "directions")),
  ]);
  const measure = ({ samples: own, losses, progress }: Slice): Promise<Tensor[]> =>
    model.in(session).observe(own, observers, { progress, losses: isFisher ? losses : undefined });

  const { value: saved = 0, file = "" } = (await savepoints?.load<number>(SAVED_TABLES)) ?? {};
  const places = range(PARTS.length * layers.length);
  const measured: Tensor[][] = [];
  if (saved > 0) measured.push(places.map((at) => new Tensor("read", [file, String(at)])));
  const joined = (): Tensor[] =>
    places.map((at) => Tensor.concatenate(measured.map((slice) => slice[at])));
  for (const slice of slicesOf(estimation, saved)) {
    measured.push(await measure(slice));
    await savepoints?.offer(SAVED_TABLES, slice.done, (path) =>
      writeTensors(session, path, joined()),
    );
  }

  const tensors = await session.keep(joined());
  const tokens = sum(samples.map((sample) => sample.tokens.length));
  const factor = isFisher ? klPerSquare(estimation) : 1 / (DIRECTIONS * tokens);
  const tables: ExpertTable[] = [];
  for (const [layer, moe] of layers.entries()) {
    const [logits, weightSums, products] = tensors.slice(layer * PARTS.length);
    const [bias] = await session.keep(moe.choiceBias ? [model.parameter(moe.choiceBias)] : []);
    const experts = layout.lengthOf(moe.experts);
    tables.push({ moe, experts, bias, logits, weightSums, products, factor });
  }
  return tables;
}
