/** A LoRA adapter as PEFT saves it. */
import { mkdir } from "node:fs/promises";
import { join } from "node:path";
import { type Linear, mlpsOf } from "../families/architecture";
import type { Layout } from "../model/layout";
import { type Rows, rowsOf } from "../tensor/chunks";
import type { DType } from "../tensor/dtype";
import type { Factors } from "../tensor/low-rank";
import type { Session } from "../tensor/session";
import type { Tensor } from "../tensor/tensor";
import { ADAPTER_CONFIG_FILE, ADAPTER_WEIGHTS_FILE } from "./model-files";
import { type OutgoingTensor, writeJson, writeSafetensors } from "./save-checkpoint";

export const KEY_PREFIX = "base_model.model.";

export interface Adapter {
  linear: Linear;
  rank: number;
  /** The factors' product is the whole weight update, with the LoRA scaling folded in. */
  factors: Factors;
  /** Default: F16. */
  dtype?: DType;
}

/** The tensors that an adapter's folder holds whole, such as trained biases, by their names. */
export type SavedTensors = ReadonlyMap<string, Rows>;

/** Where the adapter's base model is on the hub, if that is known. */
interface HubBase {
  repository?: string;
  revision?: string;
}

const moduleOf = (name: string): string => name.slice(0, name.lastIndexOf("."));

/** PEFT wraps a module once for each of its expert tensors, the first innermost. */
function pathOf({ linear }: Adapter, all: readonly Adapter[]): string {
  const ofModule = all.filter((one) => one.linear.module === linear.module);
  const depth = ofModule.length - 1 - ofModule.findIndex((one) => one.linear === linear);
  return `${KEY_PREFIX}${linear.module}${".base_layer".repeat(depth)}`;
}

function factorTensors(layout: Layout, adapters: readonly Adapter[]): OutgoingTensor[] {
  return adapters.flatMap((adapter) => {
    const {
      linear,
      rank,
      factors: [up, down],
      dtype = "F16",
    } = adapter;
    const shape = layout.matrixShape(linear);
    const [outputs, inputs] = shape.slice(-2);
    const ranks = linear.isExpertTensor ? shape[0] * rank : rank;
    const tensor = (name: string, own: number[], value: Tensor): OutgoingTensor => ({
      name: `${pathOf(adapter, adapters)}.${name}`,
      owner: linear.weight,
      type: { dtype, shape: own },
      rows: () => rowsOf(value.reshape(own)),
    });
    if (linear.weight === layout.architecture.embedding) {
      return [
        tensor("lora_embedding_A", [rank, outputs], up.transpose()),
        tensor("lora_embedding_B", [inputs, rank], down.transpose()),
      ];
    }
    // In A the expert changes slowest, and in B fastest.
    const b = linear.isExpertTensor ? up.transpose(0, 1).transpose(1, 2) : up;
    return [
      tensor("lora_A.weight", [ranks, inputs], down),
      tensor("lora_B.weight", [outputs, ranks], b),
    ];
  });
}

export function peftTensors(
  layout: Layout,
  adapters: readonly Adapter[],
  saved: SavedTensors = new Map(),
): OutgoingTensor[] {
  const whole = [...saved].map(([owner, rows]): OutgoingTensor => {
    const module = moduleOf(owner);
    const wrappers = adapters.filter(({ linear }) => linear.module === module).length;
    const name = KEY_PREFIX + module + ".base_layer".repeat(wrappers) + owner.slice(module.length);
    return { name, owner, type: layout.entry(owner), rows: () => rows };
  });
  return [...factorTensors(layout, adapters), ...whole];
}

/**
 * In an MoE, PEFT takes a module that is named like an expert's for the experts. So a dense MLP's
 * projections are named as parameters there, as the expert tensors are.
 */
export function isNamedAsParameter({ architecture }: Layout, { weight }: Linear): boolean {
  const mlps = mlpsOf(architecture);
  return (
    mlps.some(({ kind }) => kind === "experts") &&
    mlps.some(({ module }) => weight.startsWith(`${module}.`))
  );
}

function configOf(
  layout: Layout,
  adapters: readonly Adapter[],
  saved: SavedTensors,
  base: HubBase,
): object {
  const { rank } = adapters[0];
  const savedModules = [...saved.keys()].filter((name) => name.endsWith(".weight")).map(moduleOf);
  const hasBiases = [...saved.keys()].some((name) => !savedModules.includes(moduleOf(name)));
  const targets = adapters.map(({ linear, rank: own }) => {
    const isParameter = isNamedAsParameter(layout, linear);
    return { isParameter, name: isParameter ? linear.weight : linear.module, own };
  });
  const namesOf = (isParameter: boolean): string[] =>
    targets.filter((one) => one.isParameter === isParameter).map(({ name }) => name);
  const others = targets.filter(({ own }) => own !== rank);
  const ranks = Object.fromEntries(
    others.map(({ name, own }) => [name.replaceAll(".", "\\."), own]),
  );
  return {
    peft_type: "LORA",
    task_type: "CAUSAL_LM",
    base_model_name_or_path: base.repository ?? null,
    revision: base.revision ?? null,
    r: rank,
    lora_alpha: rank,
    rank_pattern: ranks,
    alpha_pattern: ranks,
    fan_in_fan_out: adapters.some(({ linear }) => linear.transposed && !linear.isExpertTensor),
    target_modules: namesOf(false),
    ...(namesOf(true).length > 0 && { target_parameters: namesOf(true) }),
    ...(savedModules.length > 0 && { modules_to_save: savedModules }),
    ...(hasBiases && { bias: "all" }),
  };
}

export async function writePeftFolder(
  session: Session,
  layout: Layout,
  adapters: readonly Adapter[],
  folder: string,
  { base = {}, saved = new Map() }: { base?: HubBase; saved?: SavedTensors } = {},
): Promise<void> {
  await mkdir(folder, { recursive: true });
  const tensors = peftTensors(layout, adapters, saved);
  await writeSafetensors(session, join(folder, ADAPTER_WEIGHTS_FILE), tensors);
  await writeJson(join(folder, ADAPTER_CONFIG_FILE), configOf(layout, adapters, saved, base));
}
