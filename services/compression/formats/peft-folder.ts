/** A LoRA adapter as PEFT saves it. */
import { mkdir } from "node:fs/promises";
import { join } from "node:path";
import { mlpsOf, type Linear } from "../families/family";
import type { Session } from "../tensor/session";
import { rowsOf } from "../tensor/slabs";
import type { Tensor } from "../tensor/tensor";
import type { Factors } from "../train/low-rank";
import type { Layout } from "./layout";
import { writeJson, writeSafetensors, type OutgoingTensor } from "./save-checkpoint";

const CONFIG_FILE = "adapter_config.json";
const WEIGHTS_FILE = "adapter_model.safetensors";

export interface Adapter {
  linear: Linear;
  rank: number;
  /** Their product is the whole change, with no further gain. */
  factors: Factors;
}

/** PEFT wraps a module once for each of its stacks, the first innermost. */
function pathOf({ linear }: Adapter, all: readonly Adapter[]): string {
  const ofModule = all.filter((one) => one.linear.module === linear.module);
  const depth = ofModule.length - 1 - ofModule.findIndex((one) => one.linear === linear);
  return `base_model.model.${linear.module}${".base_layer".repeat(depth)}`;
}

export function peftTensors(layout: Layout, adapters: readonly Adapter[]): OutgoingTensor[] {
  return adapters.flatMap((adapter) => {
    const {
      linear,
      rank,
      factors: [up, down],
    } = adapter;
    const shape = layout.matrixShape(linear);
    const [outputs, inputs] = shape.slice(-2);
    const ranks = linear.isStack ? shape[0] * rank : rank;
    const tensor = (name: string, own: number[], value: Tensor): OutgoingTensor => ({
      name: `${pathOf(adapter, adapters)}.${name}.weight`,
      owner: linear.weight,
      type: { dtype: "F16", shape: own },
      rows: () => rowsOf(value.reshape(own)),
    });
    // In A the expert changes slowest, and in B fastest.
    const b = linear.isStack ? up.transpose(0, 1).transpose(1, 2) : up;
    return [tensor("lora_A", [ranks, inputs], down), tensor("lora_B", [outputs, ranks], b)];
  });
}

/**
 * In a mixture, PEFT takes a module that is named like an expert's for the experts. So a dense MLP's
 * projections are named as parameters there, as the stacks are.
 */
function isNamedAsParameter({ architecture }: Layout, { weight }: Linear): boolean {
  const mlps = mlpsOf(architecture);
  return (
    mlps.some(({ kind }) => kind === "experts") &&
    mlps.some(({ module }) => weight.startsWith(`${module}.`))
  );
}

function configOf(layout: Layout, adapters: readonly Adapter[], base: string | undefined): object {
  const { rank } = adapters[0];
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
    base_model_name_or_path: base ?? null,
    r: rank,
    lora_alpha: rank,
    rank_pattern: ranks,
    alpha_pattern: ranks,
    fan_in_fan_out: adapters.some(({ linear }) => linear.transposed && !linear.isStack),
    target_modules: namesOf(false),
    ...(namesOf(true).length > 0 && { target_parameters: namesOf(true) }),
  };
}

/** `base` is the hub's name for the model that it belongs on, if that is known. */
export async function writePeftFolder(
  session: Session,
  layout: Layout,
  adapters: readonly Adapter[],
  folder: string,
  base?: string,
): Promise<void> {
  await mkdir(folder, { recursive: true });
  await writeSafetensors(session, join(folder, WEIGHTS_FILE), peftTensors(layout, adapters));
  await writeJson(join(folder, CONFIG_FILE), configOf(layout, adapters, base));
}
