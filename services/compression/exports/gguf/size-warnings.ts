import { TENSOR_TYPES } from "../../encodings/ggml/generated/tables";
import type { GgufTensor } from "./tensors";

/** Says which weights take more room in the file than in the result, and why. */
export function sizeWarnings(tensors: readonly GgufTensor[]): string[] {
  const warnings: string[] = [];
  const expanded = tensors.filter(({ isExpanded }) => isExpanded);
  const offGrid = expanded.filter(({ grid }) => !grid);
  const misfits = expanded.filter(({ grid }) => grid);
  if (offGrid.length > 0) {
    warnings.push(
      `The GGUF export holds ${offGrid.length} weights in FP32, such as ${offGrid[0].name}. ` +
        "GGUF has no type for a weight with an adapter, a delta, factors or a codebook.",
    );
  }
  if (misfits.length > 0) {
    warnings.push(
      `The GGUF export holds ${misfits.length} quantized weights in FP32, such as ${misfits[0].name}. ` +
        "GGUF blocks need input dimensions and group sizes that are multiples of 32, and at 8 bits a symmetric grid.",
    );
  }
  const padded = tensors.filter(({ isPadded }) => isPadded);
  const [{ grid, type } = {}] = padded;
  if (grid && type) {
    const { bits, symmetric } = grid.options;
    const { bytes, length } = TENSOR_TYPES[type];
    warnings.push(
      `The GGUF export holds ${padded.length} weights in a type with more bits than they have: ` +
        `${symmetric ? "" : "asymmetric "}${bits}-bit weights go into ${type.toUpperCase()}, at ${(8 * bytes) / length} bits each. ` +
        "Quantize to one of llama.cpp's own types, such as format: q4_k.",
    );
  }
  return warnings;
}
