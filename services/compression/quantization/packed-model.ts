/** Runs a quantized model's projections straight from their packed codes. */
import type { Block, Linear, MixtureOfExperts } from "../families/family";
import { partName, type Layout } from "../formats/layout";
import { packedMatvec, type PackedMatrix } from "../tensor/kernels";
import type { Model } from "../tensor/model";
import { overlay, type Overlay } from "../tensor/overlay";
import type { Session } from "../tensor/session";

function linearOverlay(model: Model, linear: Linear, matrix: PackedMatrix): Overlay {
  return overlay.forward(linear.module, (call) => {
    const inputs = call.argument(0);
    const outputs = packedMatvec(inputs.flatten(0, -2), matrix).reshapeLike(inputs);
    return linear.bias ? outputs.add(model.parameter(linear.bias)) : outputs;
  });
}

function expertsOverlay(
  { expertsModule, topK }: MixtureOfExperts,
  [gateUp, down]: readonly PackedMatrix[],
  channels: number,
): Overlay {
  return overlay.forward(expertsModule, (call) => {
    const chosen = call.argument(1).flatten();
    const both = packedMatvec(call.argument(0).repeatEach(topK, 0), gateUp, chosen);
    const gated = both
      .narrow(1, 0, channels)
      .silu()
      .mul(both.narrow(1, channels, channels));
    const weights = call.argument(2).unsqueeze(-1);
    return packedMatvec(gated, down, chosen).reshapeLike(weights).mul(weights).sum(1);
  });
}

/** For a model that was opened packed. Whatever no kernel reads is decoded as its module runs. */
export async function packedOverlays(
  session: Session,
  model: Model,
  layout: Layout,
): Promise<Overlay[]> {
  const matrices = new Map<Linear, PackedMatrix>();
  for (const linear of layout.linears()) {
    const grid = layout.gridOf(linear.weight);
    // The kernel takes the place of the module's forward pass, and would skip its tap.
    if (!grid || layout.taps.has(linear.weight)) continue;
    const matrix = grid.packedMatrix((part) => model.parameter(partName(linear.weight, part)));
    const [scales, zeros] = await session.keep([
      matrix.scales,
      ...(matrix.zeros ? [matrix.zeros] : []),
    ]);
    matrices.set(linear, { ...matrix, scales, zeros });
  }

  function overlaysOf({ linears, mlp }: Block): Overlay[] {
    const single = linears.flatMap((linear) => {
      const matrix = matrices.get(linear);
      return matrix && !linear.isStack ? [linearOverlay(model, linear, matrix)] : [];
    });
    if (mlp?.kind !== "experts" || !mlp.siluGated) return single;
    const { gateUp, down } = mlp.siluGated;
    const stacks = [gateUp, down].flatMap((linear) => matrices.get(linear) ?? []);
    if (stacks.length < 2) return single;
    return [...single, expertsOverlay(mlp, stacks, layout.matrixShape(down)[2])];
  }
  return layout.architecture.blocks.flatMap(overlaysOf);
}
