import type { ModelConfig } from "./config";
import { routedExperts } from "./experts";
import type { Attention } from "./family";
import { llamaStyle } from "./llama-style";
import { denseMlp, inputsOf, linear, mlpLinears, outputsOf, type Part } from "./parts";

/** Keys and values go through a narrow state, and so do queries unless their rank is null. */
export function latentAttention(config: ModelConfig, module: string, usualHeads: number): Part {
  const hasBias = config.flag("attention_bias", false);
  const queries =
    config.fields.q_lora_rank === null
      ? [linear(`${module}.q_proj`)]
      : [linear(`${module}.q_a_proj`, hasBias), linear(`${module}.q_b_proj`)];
  const [narrowing, widening, output] = [
    linear(`${module}.kv_a_proj_with_mqa`, hasBias),
    linear(`${module}.kv_b_proj`),
    linear(`${module}.o_proj`, hasBias),
  ];
  const unturned = config.count("qk_nope_head_dim", 128);
  const turned = config.count("qk_rope_head_dim", 64);
  const valueWidth = config.count("v_head_dim", 128);
  const heads: Attention = {
    module,
    members: [
      ...outputsOf(queries[queries.length - 1], ["heads", unturned + turned]),
      ...outputsOf(widening, ["heads", unturned + valueWidth]),
      inputsOf(output, ["heads", valueWidth]),
    ],
    configured: { heads: config.count("num_attention_heads", usualHeads) },
    configKeys: {},
    attributes: (sizes) => ({ [`${module}.num_heads`]: sizes.heads }),
    output,
  };
  return {
    linears: [...queries, narrowing, widening, output],
    readers: [queries[0], narrowing],
    writers: [output],
    heads,
  };
}

export const deepseekV2 = llamaStyle({
  modelType: "deepseek_v2",
  className: "DeepseekV2ForCausalLM",
  defaults: { layers: 32, positions: 2048 },
  attention: (config, module) => latentAttention(config, module, 32),
  mlp(config, module, layer) {
    const hasBias = config.flag("mlp_bias", false);
    if (layer < config.number("first_k_dense_replace", 0)) {
      return denseMlp(module, config.count("intermediate_size", 11008), hasBias);
    }
    const isGrouped = config.fields.topk_method === "group_limited_greedy";
    return routedExperts(config, module, {
      countKeys: ["n_routed_experts", "num_experts"],
      defaults: { count: 64, width: 1407 },
      sharesWidth: true,
      renormalises: false,
      shared: mlpLinears(`${module}.shared_experts`, hasBias),
      groups: isGrouped
        ? { count: config.count("n_group"), chosen: config.count("topk_group"), leastEach: 1 }
        : undefined,
    });
  },
});
