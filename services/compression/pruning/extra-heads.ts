/** Heads that predict further tokens. The stock class does not run them, and no method sees them. */
import { Layout } from "../formats/layout";

const COUNT_KEYS = ["num_nextn_predict_layers", "num_mtp_layers"];

function extraHeadTensors({ entries, architecture }: Layout): string[] {
  const layerOf = (name: string): number => Number(/^model\.layers\.(\d+)\./.exec(name)?.[1]);
  return [...entries.keys()].filter(
    (name) => /(^|\.)mtp[._]/.test(name) || layerOf(name) >= architecture.blocks.length,
  );
}

/** For a pruned model, whose config would give a head's MLP a size that it does not have. */
export function withoutExtraHeads(layout: Layout, evenWithNoMlp = false): Layout {
  const extra = extraHeadTensors(layout);
  if (!extra.some((name) => evenWithNoMlp || /\.(mlp|mixer)\./.test(name))) return layout;
  const entries = new Map(layout.entries);
  for (const name of extra) entries.delete(name);
  const counts = COUNT_KEYS.filter((key) => key in layout.config).map((key) => [key, 0] as const);
  const config = { ...layout.config, ...Object.fromEntries(counts) };
  return new Layout(config, layout.architecture, entries, layout.taps);
}

export function extraHeadWarnings(before: Layout, after: Layout): string[] {
  const removed = extraHeadTensors(before).filter((name) => !after.entries.has(name));
  if (removed.length === 0) return [];
  return [
    `The multi-token prediction head (${removed.length} tensors, such as ${removed[0]}) no longer ` +
      "fits the pruned model, and is removed. Only speculative decoding uses it.",
  ];
}
