/** A result's adapters apart from their base, for PEFT and the servers that read its folders. */
import { mkdir, writeFile } from "node:fs/promises";
import { join } from "node:path";
import type { Checkpoint } from "../checkpoint/checkpoint";
import { baseFolderOf, coreFiles } from "../checkpoint/model-files";
import {
  type Adapter,
  isNamedAsParameter,
  peftTensors,
  type SavedTensors,
  writePeftFolder,
} from "../checkpoint/peft-folder";
import { copySideFiles, saveCheckpoint, shipLoader } from "../checkpoint/save-checkpoint";
import { bytesOfShards } from "../checkpoint/storage";
import { asInputs, type Parts } from "../encodings/encoding";
import { adapterRank, withoutAdapter } from "../encodings/kinds/adapter";
import { changeIn } from "../model/layered";
import type { Layout } from "../model/layout";
import { type Rows, rowsOf } from "../tensor/chunks";
import { PLAIN_BASE } from "../tensor/generated/constants";
import type { Session } from "../tensor/session";
import { Tensor } from "../tensor/tensor";
import type { ExportFormat } from "./format";
import { SHIPPED_BASE } from "./names";

function adapterOf(layout: Layout, weight: string, parts: () => Parts): Adapter[] {
  const isOwnAdapter = adapterRank(layout.entry(weight)) > 0;
  const lowRank = (isOwnAdapter ? layout.codecOf(weight) : changeIn(layout, weight))?.lowRank?.();
  if (!lowRank) return [];
  const { rank, dtype } = lowRank;
  return [{ linear: layout.asLinear(weight), rank, dtype, factors: lowRank.factors(parts()) }];
}

/**
 * Lists adapters in the order of the model's modules, which sets PEFT's names for expert tensors.
 */
function adaptersOf(layout: Layout, partsOf: (weight: string) => Parts): Adapter[] {
  const weights = new Set([
    ...layout.linears().map(({ weight }) => weight),
    ...layout.entries.keys(),
  ]);
  return [...weights].flatMap((weight) => adapterOf(layout, weight, () => partsOf(weight)));
}

/** PEFT wants all of a module whose weight is saved. */
function savedIn(layout: Layout, rows: (name: string) => Rows): SavedTensors {
  const names = [...(layout.base?.replaced ?? [])].flatMap((name) => [
    name,
    name.replace(/\.weight$/, ".bias"),
  ]);
  return new Map(
    names.filter((name) => layout.entries.has(name)).map((name) => [name, rows(name)]),
  );
}

function unreadAdapters(layout: Layout): Adapter[] {
  return adaptersOf(layout, (weight) => asInputs(layout.entry(weight).encoding?.parts ?? {}));
}

/** Writes the model that the adapters lie on, as a checkpoint of its own. */
async function shipBase(session: Session, checkpoint: Checkpoint, target: string): Promise<void> {
  const { layout, folder } = checkpoint;
  const files = baseFolderOf(folder);
  if (layout.base && files) {
    await mkdir(target);
    for (const { path } of await coreFiles(files))
      await writeFile(join(target, path), await files.read(path));
    await copySideFiles(checkpoint, target);
    await shipLoader(layout.base.layout, target);
    return;
  }
  const adapted = [...layout.entries].filter(([, entry]) => adapterRank(entry) > 0);
  const bare = layout.with(adapted.map(([name, entry]) => [name, withoutAdapter(entry)]));
  const plain = adapted.map(([name]) => name).filter((name) => !bare.entry(name).encoding);
  const contents = new Map(plain.map((name) => [name, checkpoint.parts(name)[PLAIN_BASE]]));
  await saveCheckpoint(session, checkpoint, { layout: bare, contents }, target);
}

export const peft: ExportFormat = {
  version: 2,
  namesItsBase: true,

  refusal(layout) {
    if (unreadAdapters(layout).length === 0)
      return "This format holds adapters. End with a finetune stage, with mode: lora and without merge, or with lora-quant.";
    if (layout.base || !layout.hasForms) return undefined;
    return "The adapters are on merged or factored weights that no other checkpoint holds. Add them in one last finetune stage, and set steps: 0 in decompose.";
  },

  plan(layout) {
    const saved = savedIn(layout, (name) => rowsOf(Tensor.input(name)));
    return {
      bytes: bytesOfShards([peftTensors(layout, unreadAdapters(layout), saved)]),
      warnings: [],
    };
  },

  loading(layout) {
    const adapters = unreadAdapters(layout);
    // vLLM takes no whole tensors in an adapter, and names those of experts in its own way.
    const isServed =
      !layout.base?.replaced.size &&
      adapters.every(
        ({ linear }) => layout.linearOf(linear.weight) && !isNamedAsParameter(layout, linear),
      );
    return isServed ? { loraRank: Math.max(...adapters.map(({ rank }) => rank)) } : {};
  },

  async write(session, checkpoint, target, _progress, base) {
    const { layout } = checkpoint;
    const adapters = adaptersOf(layout, (weight) => checkpoint.parts(weight));
    const saved = savedIn(layout, (name) => checkpoint.rows(name));
    await writePeftFolder(session, layout, adapters, target, { base, saved });
    await copySideFiles(checkpoint, target);
    if (base?.isShipped) await shipBase(session, checkpoint, join(target, SHIPPED_BASE));
  },
};
