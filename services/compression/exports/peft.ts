/** A result's adapters without their base, for PEFT and the servers that read its folders. */
import { adapterRank, storedAdapter, withPlainBasesMerged } from "../formats/adapted-weight";
import { partName, type Layout } from "../formats/layout";
import { peftTensors, writePeftFolder, type Adapter } from "../formats/peft-folder";
import { bytesOfShards } from "../formats/storage";
import { Tensor } from "../tensor/tensor";
import type { ExportFormat } from "./format";

function adaptersOf(layout: Layout, read: (name: string) => Tensor): Adapter[] {
  return layout.linears().flatMap((linear) => {
    const entry = layout.entry(linear.weight);
    const rank = adapterRank(entry);
    if (rank === 0) return [];
    const parts = Object.keys(entry.encoding?.parts ?? {}).map(
      (part) => [part, read(partName(linear.weight, part))] as const,
    );
    return [{ linear, rank, factors: storedAdapter(Object.fromEntries(parts)) }];
  });
}

const unread = (name: string): Tensor => Tensor.input(name);

export const peft: ExportFormat = {
  version: 1,
  namesItsBase: true,

  refusal(layout) {
    if (adaptersOf(layout, unread).length > 0) return undefined;
    return "It holds adapters. End with a finetune stage, with mode: lora and without merge.";
  },

  plan(layout) {
    const advice =
      "The peft export belongs on the quantized model, and not on the parent. That is the " +
      "checkpoint of the stage before finetune.";
    return {
      bytes: bytesOfShards([peftTensors(layout, adaptersOf(layout, unread))]),
      warnings: withPlainBasesMerged(layout).isEncoded ? [advice] : [],
    };
  },

  write(session, checkpoint, target, _progress, base) {
    const adapters = adaptersOf(checkpoint.layout, (name) => checkpoint.readStored(name));
    return writePeftFolder(session, checkpoint.layout, adapters, target, base);
  },
};
