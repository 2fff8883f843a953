/** The grids that `auto` may give to `quantize`. Their sizes lie close enough to use nearly all of a budget. */
import type { Override } from "../../methods/quantize/options";
import type { Layout } from "../../model/layout";
import { range } from "../../numbers";
import type { Candidates } from "./candidates";

const BIT_WIDTHS = [8, 7, 6, 5, 4, 3, 2];
/**
 * Between two bit widths, the leading MLPs keep the higher one. These limit the MLPs and the sizes
 * tried.
 */
const MOST_WIDER = 128;
const SIZES_BETWEEN = 8;
const PROXY = { rounding: "nearest", ranges: "search" };

interface Style {
  groupSize: number;
  symmetric: boolean;
  /**
   * The bit width of the embeddings and LM head, given the blocks'. Without it, they stay in 16
   * bits.
   */
  embeddingBits?: (bits: number) => number;
  isSmallest?: boolean;
}

const more = (extra: number) => (bits: number) => Math.min(bits + extra, 8);

/** The mixed-precision styles, the likeliest to win first. */
const MIXED: Style[] = [
  { groupSize: 64, symmetric: false, embeddingBits: more(1) },
  { groupSize: 64, symmetric: false, embeddingBits: more(2) },
  { groupSize: 64, symmetric: false, embeddingBits: more(0) },
  { groupSize: 32, symmetric: false, embeddingBits: more(1) },
  { groupSize: 128, symmetric: false, embeddingBits: more(1) },
  { groupSize: 64, symmetric: false, embeddingBits: more(4) },
  { groupSize: 128, symmetric: false, embeddingBits: more(0), isSmallest: true },
  { groupSize: 64, symmetric: false },
];

function optionsFor(
  { architecture }: Layout,
  { embeddingBits, groupSize, symmetric }: Style,
  bits: number,
  wider: readonly Override[] = [],
): object {
  const ofEmbeddings = embeddingBits
    ? [architecture.embedding, architecture.head].map((name) => name.replace(/\.weight$/, ""))
    : [];
  const overrides: Override[] = [
    ...wider,
    ...ofEmbeddings.map((pattern) => ({ pattern, bits: embeddingBits?.(bits) })),
  ];
  return {
    bits,
    groupSize,
    symmetric,
    rounding: "gptq",
    ...(embeddingBits && { embeddings: true, head: true }),
    overrides,
  };
}

/** Attention is the last to lose a bit, and the MLPs lose theirs from the last block back. */
function mixedPrecision(input: Layout, style: Style): object[] {
  const { blocks } = input.architecture;
  const mlps = blocks.flatMap(({ mlp }) => mlp?.module ?? []).slice(0, MOST_WIDER);
  const attention = blocks.find((block) => block.attention)?.attention?.replace(/\.\d+\./, ".*.");
  // In a hybrid, that pattern would take in every kind of mixer.
  const first =
    attention && blocks.every((block) => block.attention && block.mlp) ? [attention] : [];
  const counts = [
    ...new Set(
      range(SIZES_BETWEEN).map((size) => Math.floor((size * mlps.length) / SIZES_BETWEEN)),
    ),
  ].toReversed();
  return BIT_WIDTHS.flatMap((bits, at) => {
    const widerIn = (count: number): Override[] =>
      [...first, ...mlps.slice(0, count)].map((pattern) => ({ pattern, bits: BIT_WIDTHS[at - 1] }));
    const between =
      at > 0 ? counts.map((count) => optionsFor(input, style, bits, widerIn(count))) : [];
    return [...between, optionsFor(input, style, bits)];
  });
}

export function quantizeCandidates(input: Layout, maxBytes: number): Candidates[] {
  const searched = {
    rounding: "gptq",
    symmetric: false,
    groupSize: 64,
    embeddings: true,
    head: true,
    maxBytes,
  };
  const method = "quantize";
  return [
    // The estimate of KL gives the likeliest bit widths, but has none for merged or factored weights.
    ...(input.hasForms ? [] : [{ method, options: [searched], proxy: PROXY }]),
    ...MIXED.map((style) => ({
      method,
      options: mixedPrecision(input, style),
      proxy: PROXY,
      isSmallest: style.isSmallest,
    })),
  ];
}
