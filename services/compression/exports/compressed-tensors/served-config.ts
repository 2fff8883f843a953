/** Where vLLM and transformers read one config.json differently. */
import { stockConfig } from "../../checkpoint/write-config";
import type { Layout } from "../../model/layout";

type Config = Layout["config"];

/** By model type, the switches that transformers obeys, each as vLLM takes it to be. */
const FIXED_IN_VLLM: Partial<Record<string, Record<string, boolean>>> = {
  deepseek_v2: { attention_bias: false, mlp_bias: false },
  deepseek_v3: { attention_bias: false, rope_interleave: true },
  ernie4_5_moe: { use_bias: false },
  olmoe: { clip_qkv: false, norm_topk_prob: false },
};

/** By model type, the fields that only vLLM obeys, with the values that transformers acts on. */
const FIXED_IN_TRANSFORMERS: Partial<Record<string, (config: Config) => object>> = {
  deepseek_v2: ({ topk_method: method }) => ({
    norm_topk_prob: false,
    scoring_func: "softmax",
    ...(method !== "group_limited_greedy" && { n_group: 1, topk_group: 1 }),
  }),
  deepseek_v3: () => ({ topk_method: "noaux_tc", scoring_func: "sigmoid" }),
  phimoe: () => ({ architectures: ["PhiMoEForCausalLM"] }),
};

export function fieldIgnoredByVllm({ config }: Layout): string | undefined {
  const fixed = Object.entries(FIXED_IN_VLLM[String(config.model_type)] ?? {});
  return fixed.find(([field, value]) => Boolean(config[field] ?? value) !== value)?.[0];
}

/** The stock config, as vLLM must be given it to compute what transformers does. */
export function servedConfig(layout: Layout): Config & { architectures: string[] } {
  const { config, architecture } = layout;
  return {
    ...stockConfig(layout),
    architectures: [architecture.className],
    ...FIXED_IN_TRANSFORMERS[String(config.model_type)]?.(config),
  };
}
