import type { Attention } from "./architecture";
import type { ModelConfig } from "./config";
import { routedExperts } from "./experts";
import { llamaStyle } from "./llama-style";
import { denseMlp, inputsOf, linear, mlpLinears, outputsOf, type Part } from "./parts";

/**
 * Multi-head latent attention: keys and values pass through a low-rank latent, as do queries unless
 * their rank is null.
 */
export function latentAttention(config: ModelConfig, module: string): Part {
  const hasBias = config.flag("attention_bias");
  const queries =
    config.value("q_lora_rank") === null
      ? [linear(`${module}.q_proj`)]
      : [linear(`${module}.q_a_proj`, hasBias), linear(`${module}.q_b_proj`)];
  const [narrowing, widening, output] = [
    { ...linear(`${module}.kv_a_proj_with_mqa`, hasBias), sharesInputWith: queries[0].weight },
    linear(`${module}.kv_b_proj`),
    linear(`${module}.o_proj`, hasBias),
  ];
  const nopeDim = config.count("qk_nope_head_dim");
  const ropeDim = config.count("qk_rope_head_dim");
  const valueWidth = config.count("v_head_dim");
  const heads: Attention = {
    module,
    members: [
      ...outputsOf(queries[queries.length - 1], ["heads", nopeDim + ropeDim]),
      ...outputsOf(widening, ["heads", nopeDim + valueWidth]),
      inputsOf(output, ["heads", valueWidth]),
    ],
    configured: { heads: config.count("num_attention_heads") },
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
  attention: latentAttention,
  mlp(config, module, layer) {
    const hasBias = config.flag("mlp_bias");
    if (layer < config.number("first_k_dense_replace")) {
      return denseMlp(config, module, hasBias);
    }
    const isGrouped = config.fields.topk_method === "group_limited_greedy";
    return routedExperts(config, module, {
      sharesWidth: true,
      renormalises: false,
      shared: mlpLinears(`${module}.shared_experts`, hasBias),
      groups: isGrouped
        ? { count: config.count("n_group"), chosen: config.count("topk_group"), leastEach: 1 }
        : undefined,
    });
  },
});
