/** What `auto` tries for vLLM: the schemes that its fast kernels take, after pruning that it can build. */
import { embeddingsOf, layerName } from "../../families/architecture";
import type { Layout } from "../../model/layout";
import { product, sum } from "../../numbers";
import { type Candidates, type Role, sparsities } from "./candidates";

const GROUP_SIZES = [64, 32, 128];
/** Every one of those group sizes divides a width that is pruned in such steps. */
const WIDTH_STEP = 128;
/** The export's header lists each matrix's tensors in at most this many bytes. */
const HEADER_BYTES_PER_MATRIX = 512;
const BATCH = { batch: 4 };
const UNIFORM = { search: "uniform" };
const GPTQ = { rounding: "gptq" };
const PROXY = { rounding: "nearest", ranges: "search" };

function reducing(ranks: number): Candidates[] {
  const step = WIDTH_STEP * ranks;
  const channels = { units: "channels", granularity: step };
  return [
    { method: "evo-esap", options: sparsities({ units: "experts" }), proxy: UNIFORM },
    { method: "evo-esap", options: sparsities(channels), proxy: UNIFORM },
    {
      method: "iterative-puzzle",
      options: sparsities({ ...UNIFORM, rounds: 1, multiple: step, ...BATCH }),
      trains: true,
    },
    { method: "evo-esap", options: sparsities(UNIFORM) },
  ];
}

/** How many more bytes the export takes than the checkpoint, at most. */
function excessBytes(input: Layout, tiedBitsPerWeight: number): number {
  const matrices = input.linears().map((linear) => {
    const experts = product(input.matrixShape(linear).slice(0, -2));
    return linear.isExpertTensor && linear.joins ? 2 * experts : experts;
  });
  const copied = input.architecture.tied ? input.vocabulary * input.hiddenSize : 0;
  return Math.ceil(HEADER_BYTES_PER_MATRIX * sum(matrices) + (copied * tiedBitsPerWeight) / 8);
}

/** The ways to store the embeddings and LM head, with the bits per weight of a tied pair's second copy. */
function embeddingStyles(input: Layout, groupSize: number): { options: object; copy: number }[] {
  const plain = { options: {}, copy: 0 };
  const pattern = layerName(embeddingsOf(input.architecture).embedding);
  const overrides = [{ pattern, bits: 4, symmetric: true }];
  const both = { options: { embeddings: true, head: true, overrides }, copy: 4 + 16 / groupSize };
  if (input.architecture.tied) return [plain, both];
  return [{ options: { embeddings: true, head: true }, copy: 0 }, both, plain];
}

function quantizing(input: Layout, maxBytes: number): Candidates[] {
  const styles = GROUP_SIZES.flatMap((groupSize) =>
    embeddingStyles(input, groupSize).map((style) => ({ groupSize, ...style })),
  );
  const searched = styles.map(({ groupSize, options, copy }) => ({
    ...GPTQ,
    ...options,
    groupSize,
    symmetric: true,
    widths: [4, 8],
    maxBytes: Math.max(maxBytes - excessBytes(input, copy), 1),
  }));
  const asymmetric = styles.map(({ groupSize, options }) => {
    return { ...GPTQ, ...options, bits: 4, groupSize, symmetric: false };
  });
  const lists = [
    ...searched.map((options) => [options]),
    [{ activations: "fp8", ...GPTQ }],
    [{ activations: "int8", ...GPTQ }],
    ...asymmetric.map((options) => [options]),
    [{ format: "nvfp4", ...GPTQ }],
    // Where no search fits, one of these gives the least size that a refusal names.
    ...styles.map(({ groupSize, options }) => [{ ...GPTQ, ...options, bits: 4, groupSize }]),
  ];
  const trained = GROUP_SIZES.toSorted((a, b) => a - b).map((groupSize) => {
    return { bits: 4, groupSize, symmetric: false, ...BATCH };
  });
  return [
    ...lists.map((options) => ({ method: "quantize", options, proxy: PROXY })),
    {
      method: "lr-qat",
      options: trained,
      proxy: { start: "nearest", ranges: "search" },
      trains: true,
    },
  ];
}

export function forVllm(role: Role, input: Layout, maxBytes: number, ranks = 1): Candidates[] {
  return role === "reduces" ? reducing(ranks) : quantizing(input, maxBytes);
}
