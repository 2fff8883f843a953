import type { ModelConfig } from "./config";
import { routedExperts } from "./experts";
import type { Linear } from "./family";
import { llamaStyle } from "./llama-style";
import { denseMlp, linear, mlpLinears } from "./parts";

/** Keys and values go through a narrow state, and so do queries unless their rank is null. */
export function latentAttention(config: ModelConfig, module: string): Linear[] {
  const hasBias = config.flag("attention_bias", false);
  const query =
    config.fields.q_lora_rank === null
      ? [linear(`${module}.q_proj`)]
      : [linear(`${module}.q_a_proj`, hasBias), linear(`${module}.q_b_proj`)];
  return [
    ...query,
    linear(`${module}.kv_a_proj_with_mqa`, hasBias),
    linear(`${module}.kv_b_proj`),
    linear(`${module}.o_proj`, hasBias),
  ];
}

export const deepseekV2 = llamaStyle({
  modelType: "deepseek_v2",
  className: "DeepseekV2ForCausalLM",
  defaults: { layers: 32, positions: 2048 },
  attention: latentAttention,
  mlp(config, module, layer) {
    const hasBias = config.flag("mlp_bias", false);
    if (layer < config.number("first_k_dense_replace", 0)) {
      return denseMlp(module, config.count("intermediate_size", 11008), hasBias);
    }
    const isGrouped = config.fields.topk_method === "group_limited_greedy";
    return routedExperts(config, module, {
      countKeys: ["n_routed_experts", "num_experts"],
      defaults: { count: 64 },
      renormalises: false,
      shared: mlpLinears(`${module}.shared_experts`, hasBias),
      groups: isGrouped
        ? { count: config.count("n_group"), chosen: config.count("topk_group"), leastEach: 1 }
        : undefined,
    });
  },
});
