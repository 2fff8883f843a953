/**
 * The settings of a PEFT LoRA folder, and the scaling (alpha / rank) that they give each adapter.
 */
import { Type, type Static } from "@sinclair/typebox";
import { Value } from "@sinclair/typebox/value";
import { runInNewContext } from "node:vm";
import { InputError } from "../errors";
import { type Folder, readJsonObject } from "../sources/folder";
import { refuseLfsPointers } from "../sources/lfs-pointer";
import { type FiledTensor, readHeader } from "../weight-files/safetensors";
import { ADAPTER_CONFIG_FILE, adapterFiles } from "./model-files";
import { checkTokenizerFiles } from "./tokenizer-files";

/** A pattern is a user's regular expression, which may take for ever to fail. */
const MATCHING_MS = 1000;

const Rank = Type.Integer({ minimum: 1 });
const PeftConfig = Type.Object({
  r: Type.Integer({ minimum: 1, default: 8 }),
  lora_alpha: Type.Number({ default: 8 }),
  use_rslora: Type.Boolean({ default: false }),
  rank_pattern: Type.Record(Type.String(), Rank, { default: {} }),
  alpha_pattern: Type.Record(Type.String(), Type.Number(), { default: {} }),
  target_parameters: Type.Array(Type.String(), { default: [] }),
});
export type PeftConfig = Static<typeof PeftConfig>;

/** With any of these options, an adapter does more than add B x A to the base's weights. */
const VARIANTS = [
  "use_dora",
  "lora_bias",
  "use_qalora",
  "use_bdlora",
  "layer_replication",
  "trainable_token_indices",
  "alora_invocation_tokens",
  "arrow_config",
];
const MERGE_ADVICE = "Merge it into its base with PEFT, and compress that with me-switch.";

function refuseVariants(fields: Record<string, unknown>): void {
  const { peft_type: type, init_lora_weights: start } = fields;
  if (type !== "LORA") {
    const named = JSON.stringify(type ?? null);
    throw new InputError(
      `The adapter's peft_type is ${named}, and only "LORA" is read. ${MERGE_ADVICE}`,
    );
  }
  const variant = VARIANTS.find((name) => fields[name]);
  if (variant)
    throw new InputError(`The adapter sets ${variant}, so it is no plain LoRA. ${MERGE_ADVICE}`);
  if (typeof start === "string" && /^(pissa|olora|corda|loftq)/i.test(start)) {
    throw new InputError(
      `The adapter's init_lora_weights (${start}) changed the base as well. Save it with ` +
        "path_initial_model_for_weight_conversion, which makes a plain LoRA of it.",
    );
  }
}

export async function readPeftHeaders(
  folder: Folder,
): Promise<{ config: PeftConfig; tensors: Map<string, FiledTensor> }> {
  const files = adapterFiles(folder);
  await refuseLfsPointers(folder, files);
  await checkTokenizerFiles(folder);
  const [, weights] = files;
  const fields = await readJsonObject(folder, ADAPTER_CONFIG_FILE);
  refuseVariants(fields);
  const given = Object.entries(fields).filter(([, value]) => value !== null);
  const config = Value.Default(PeftConfig, Object.fromEntries(given));
  if (!Value.Check(PeftConfig, config)) {
    const { path, message } = Value.Errors(PeftConfig, config).First() ?? {};
    throw new InputError(
      `${ADAPTER_CONFIG_FILE}, at ${path}: ${message}. Save it again with PEFT.`,
    );
  }
  return { config, tensors: await readHeader(folder, weights) };
}

/** As in PEFT, a key matches whole trailing parts of a name, and the first that matches wins. */
function patternValues(
  pattern: Record<string, number>,
  names: readonly string[],
): (number | undefined)[] {
  function match(): (number | undefined)[] {
    const rules = Object.entries(pattern).map(([key, value]) => {
      return { expression: new RegExp(`^(.*\\.)?(${key})$`), value };
    });
    return names.map((name) => rules.find(({ expression }) => expression.test(name))?.value);
  }
  try {
    return runInNewContext("match()", { match }, { timeout: MATCHING_MS }) as (
      number | undefined
    )[];
  } catch (error) {
    throw new InputError(
      `A key of rank_pattern or alpha_pattern cannot be matched (${(error as Error).message}). ` +
        "Write it as a module's name.",
    );
  }
}

/** Gives the LoRA rank and scaling of each named module or parameter. */
export function settingsFor(
  config: PeftConfig,
  names: readonly string[],
): { rank: number; scaling: number }[] {
  const ranks = patternValues(config.rank_pattern, names);
  return patternValues(config.alpha_pattern, names).map((alpha, at) => {
    const rank = ranks[at] ?? config.r;
    return {
      rank,
      scaling: (alpha ?? config.lora_alpha) / (config.use_rslora ? Math.sqrt(rank) : rank),
    };
  });
}
