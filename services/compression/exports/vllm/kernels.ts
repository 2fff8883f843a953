/** The kernel that vLLM 0.32 chooses for each scheme, by the rules in its source. */
import type { Layout } from "../../model/layout";
import { sum } from "../../numbers";
import { fusedModules } from "../compressed-tensors/fused";
import { type Scheme, schemesOf } from "../compressed-tensors/schemes";
import type { PlannedKernels } from "../format";
import { rowParallel } from "./sharding";

const GPUS = ["Ampere", "Ada", "Hopper", "Blackwell"] as const;
type Gpu = (typeof GPUS)[number];

/** Humming takes any integer grid, and is tried last. */
export const LAST_RESORT = "Humming";
const WEIGHTS_ONLY = "Marlin, with 16-bit activations";
/** 0 stands for a scale for each channel. */
const GROUPS = { machete: [0, 64, 128], marlin: [0, 32, 64, 128], triton: [0, 32, 64, 128, 256] };

/** A scheme's module, as one rank holds it. */
interface Sharded {
  scheme: Scheme;
  inputs: number;
  outputs: number;
}

function integerKernel({ scheme, inputs, outputs }: Sharded, gpu: Gpu, hidden: number): string {
  const { num_bits: bits, symmetric, group_size: group = 0 } = scheme.weights;
  if (bits !== 4 && bits !== 8) return LAST_RESORT;
  const suitsMarlin = (bits === 4 || symmetric) && GROUPS.marlin.includes(group);
  if (scheme.linear.isExpertTensor) {
    if (suitsMarlin && hidden % 128 === 0) return "Marlin";
    return group > 0 ? "Triton" : "none";
  }
  const suitsMachete = GROUPS.machete.includes(group) && inputs % 64 === 0 && outputs % 128 === 0;
  if (gpu === "Hopper" && suitsMachete) return "Machete";
  if (suitsMarlin) return "Marlin";
  return bits === 4 && GROUPS.triton.includes(group) ? "Triton" : LAST_RESORT;
}

function kernelFor(module: Sharded, gpu: Gpu, hidden: number): string {
  const { grid, inputs, linear } = module.scheme;
  if (!inputs) return grid.kind === "int" ? integerKernel(module, gpu, hidden) : "Marlin";
  if (grid.kind === "nvfp4") return gpu === "Blackwell" ? "FlashInfer or CUTLASS" : WEIGHTS_ONLY;
  if (grid.kind === "fp8" && gpu === "Ampere") return WEIGHTS_ONLY;
  if (linear.isExpertTensor) return "Triton";
  return grid.kind === "int" && gpu === "Blackwell" ? "none" : "CUTLASS";
}

function nameOf({ grid, weights, inputs }: Scheme): string {
  const bits = weights.num_bits;
  const type = grid.kind === "int" ? `INT${bits}` : grid.kind.toUpperCase();
  const name = `W${bits}A${inputs ? bits : 16} ${type}`;
  if (grid.kind !== "int" || inputs) return name;
  const scales = weights.group_size ? `groups of ${weights.group_size}` : "per channel";
  return `${name}, ${weights.symmetric ? "symmetric" : "asymmetric"}, ${scales}`;
}

export function kernelsOf(layout: Layout, ranks = 1): PlannedKernels[] {
  const { embedding, tied } = layout.architecture;
  const fusedWith = new Map(
    fusedModules(layout).flatMap(({ parts }) =>
      parts.map(({ weight }) => [weight, parts] as const),
    ),
  );
  const writers = new Set(rowParallel(layout));
  const rows = new Map<string, PlannedKernels>();
  for (const scheme of schemesOf(layout).values()) {
    const { linear, grid } = scheme;
    // Untied embeddings are only looked up.
    if (linear.weight === embedding && !tied) continue;
    const parts = fusedWith.get(linear.weight) ?? [linear];
    const outputs = sum(parts.map((part) => layout.matrixShape(part).at(-2) ?? 0));
    const inputs = grid.shape.at(-1) ?? 0;
    const sharded = writers.has(linear)
      ? { scheme, inputs: inputs / ranks, outputs }
      : { scheme, inputs, outputs: outputs / ranks };
    const row = {
      scheme: nameOf(scheme) + (linear.isExpertTensor ? " (experts)" : ""),
      byGpu: Object.fromEntries(
        GPUS.map((gpu) => [gpu, kernelFor(sharded, gpu, layout.hiddenSize)]),
      ),
    };
    const key = JSON.stringify(row);
    rows.set(key, { ...row, weights: (rows.get(key)?.weights ?? 0) + 1 });
  }
  return [...rows.values()];
}
