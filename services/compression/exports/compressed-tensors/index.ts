/** The formats of compressed-tensors, as far as both transformers and vLLM read them. */
import { embeddingsOf, type Linear } from "../../families/architecture";
import type { Layout } from "../../model/layout";
import type { ExportFormat } from "../format";
import { refusalInEveryReader } from "./refusals";
import { servedConfig } from "./served-config";
import { keyOf, schemesOf } from "./schemes";
import { compressedBytes, writeCompressed } from "./writer";

/** Other bit widths changed their layout in 0.18, and few of vLLM's kernels take them. */
const PORTABLE_BITS = [4, 8];

function refusalOfExperts(layout: Layout): string | undefined {
  const expertTensors = layout.linears().filter(({ isExpertTensor }) => isExpertTensor);
  if (expertTensors.length === 0) return undefined;
  const all = schemesOf(layout);
  const schemes = expertTensors.map(({ weight }) => all.get(weight));
  if (new Set(schemes.map(keyOf)).size > 1 || !schemes[0]) {
    return "transformers reads all experts on one grid. Give them the same bits and groups, and skip none, or export vllm.";
  }
  if (schemes[0].weights.type !== "int")
    return "transformers reads only integers for experts. Set format: int for them, or export vllm.";
  if (!schemes[0].weights.symmetric)
    return "transformers reads no zero points for experts. Set symmetric: true, or export vllm.";
  return undefined;
}

export const compressedTensors: ExportFormat = {
  version: 5,

  refusal(layout) {
    const { hasFamily, textType } = layout.architecture;
    if (!hasFamily || textType !== layout.config.model_type) {
      return `Espalier does not write it for ${String(layout.config.model_type)} models. Export transformers instead.`;
    }
    const isStoredWhole = ({ isExpertTensor, storedPieces }: Linear): boolean =>
      Boolean(isExpertTensor) && !storedPieces;
    if (layout.linears().some((linear) => linear.transposed || isStoredWhole(linear))) {
      return (
        "This format's loaders read only Linear modules, and this family keeps weights in others. Export " +
        "transformers instead, or for GPT-2, gguf."
      );
    }
    if (layout.config.model_type === "mamba2") {
      return "transformers fails to build a Mamba-2 whose projections are packed. Export transformers instead.";
    }
    const { embedding, head } = embeddingsOf(layout.architecture);
    if ([embedding, head].some(({ weight }) => layout.entries.get(weight)?.encoding)) {
      return "This format holds the embeddings and LM head unquantized. Leave embeddings and head out, or export vllm.";
    }
    if (!layout.isEncoded)
      return "This format holds quantized weights. Add a quantize or lr-qat stage.";
    return refusalInEveryReader(layout) ?? refusalOfExperts(layout);
  },

  plan(layout) {
    const schemes = [...schemesOf(layout).values()];
    const bits = schemes
      .map(({ weights }) => weights.num_bits)
      .find((one) => !PORTABLE_BITS.includes(one));
    const warnings = [];
    if (bits) {
      warnings.push(
        `At ${bits} bits, the compressed-tensors export needs that library from 0.18, and vLLM may have no kernel for it. For vLLM, use 4 or 8.`,
      );
    }
    if (schemes.some(({ grid }) => grid.kind === "nvfp4")) {
      warnings.push(
        "transformers runs NVFP4 in BF16 alone. Load the compressed-tensors export with dtype=torch.bfloat16.",
      );
    }
    return {
      bytes: compressedBytes(layout),
      warnings,
      hasUnsupportedBits: bits !== undefined,
    };
  },

  write: (session, checkpoint, target, progress) =>
    writeCompressed(session, checkpoint, servedConfig(checkpoint.layout), target, progress),
};
