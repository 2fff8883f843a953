/** A LoRA adapter as PEFT saves it. */
import { mkdir } from "node:fs/promises";
import { join } from "node:path";
import { layerName, type Linear } from "../families/family";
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

function configOf(adapters: readonly Adapter[], base: string | undefined): object {
  const { rank } = adapters[0];
  const namesOf = (isStack: boolean): string[] =>
    adapters
      .filter(({ linear }) => Boolean(linear.isStack) === isStack)
      .map(({ linear }) => layerName(linear));
  const others = adapters.filter((one) => one.rank !== rank);
  const ranks = Object.fromEntries(
    others.map((one) => [layerName(one.linear).replaceAll(".", "\\."), one.rank]),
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
  await writeJson(join(folder, CONFIG_FILE), configOf(adapters, base));
}
