/** What `auto` may try: ladders of grids, whose rungs are close enough to use nearly all of a budget. */
import type { Layout } from "../../formats/layout";
import { range } from "../../numbers";
import type { Offer } from "../method";
import type { Override } from "./options";

const WIDTHS = [8, 7, 6, 5, 4, 3, 2];
/** Between two widths, the leading MLPs keep the wider one: at most so many, in so many steps. */
const MOST_WIDER = 128;
const STEPS_BETWEEN = 8;
const QUICK = { rounding: "nearest", ranges: "search" };

interface Style {
  groupSize: number;
  symmetric: boolean;
  /** The tables' bits beside the blocks'. Without it, they stay in 16. */
  tables?: (bits: number) => number;
}

const more = (extra: number) => (bits: number) => Math.min(bits + extra, 8);

/** From the likeliest to be best. */
const FINE: Style[] = [
  { groupSize: 64, symmetric: false, tables: more(1) },
  { groupSize: 64, symmetric: false, tables: more(2) },
  { groupSize: 64, symmetric: false, tables: more(0) },
  { groupSize: 32, symmetric: false, tables: more(1) },
  { groupSize: 128, symmetric: false, tables: more(1) },
  { groupSize: 64, symmetric: false, tables: more(4) },
  { groupSize: 128, symmetric: false, tables: more(0) },
  { groupSize: 64, symmetric: false },
];
/** One grid for all the blocks, of the kinds that other runtimes read. */
const PLAIN: Style[] = [
  { groupSize: 32, symmetric: true, tables: () => 8 },
  { groupSize: 32, symmetric: true, tables: more(0) },
  { groupSize: 32, symmetric: true },
  { groupSize: 128, symmetric: true },
];

function rung(
  { architecture }: Layout,
  { tables, ...grid }: Style,
  bits: number,
  wider: readonly string[] = [],
): object {
  const ofTables = tables
    ? [architecture.embedding, architecture.head].map((name) => name.replace(/\.weight$/, ""))
    : [];
  const overrides: Override[] = [
    ...wider.map((pattern) => ({ pattern, bits: bits + 1 })),
    ...ofTables.map((pattern) => ({ pattern, bits: tables?.(bits) })),
  ];
  return {
    bits,
    ...grid,
    rounding: "gptq",
    ...(tables && { embeddings: true, head: true }),
    overrides,
  };
}

/** Attention is the last to lose a bit, and the MLPs lose theirs from the last block back. */
function fineRungs(input: Layout, style: Style): object[] {
  const { blocks } = input.architecture;
  const mlps = blocks.flatMap(({ mlp }) => mlp?.module ?? []).slice(0, MOST_WIDER);
  const attention = blocks.find((block) => block.attention)?.attention?.replace(/\.\d+\./, ".*.");
  // In a hybrid, that pattern would take in every kind of mixer.
  const first =
    attention && blocks.every((block) => block.attention && block.mlp) ? [attention] : [];
  const counts = [
    ...new Set(
      range(STEPS_BETWEEN).map((step) => Math.floor((step * mlps.length) / STEPS_BETWEEN)),
    ),
  ].toReversed();
  return WIDTHS.flatMap((bits) => [
    ...(bits < 8
      ? counts.map((count) => rung(input, style, bits, [...first, ...mlps.slice(0, count)]))
      : []),
    rung(input, style, bits),
  ]);
}

export function offers(input: Layout, maxBytes: number): Offer[] {
  const ladders = [
    ...FINE.map((style) => fineRungs(input, style)),
    ...PLAIN.map((style) => WIDTHS.map((bits) => rung(input, style, bits))),
  ];
  const searched = {
    rounding: "gptq",
    symmetric: false,
    groupSize: 64,
    embeddings: true,
    head: true,
    maxBytes,
    generations: 1,
  };
  return [
    ...ladders.map((rungs, at): Offer => ({
      role: "rounds",
      rungs,
      quick: QUICK,
      promise: 0.9 - at / 100,
    })),
    {
      role: "rounds",
      rungs: [searched],
      quick: { ...QUICK, generations: 0 },
      promise: 0.9,
      isSlow: true,
    },
  ];
}
