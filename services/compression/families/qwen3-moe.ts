import { EXPERT_COUNT_KEYS, gatedMlp, llamaStyle, routedExperts } from "./llama-style";

export const qwen3Moe = llamaStyle({
  modelType: "qwen3_moe",
  className: "Qwen3MoeForCausalLM",
  defaults: { layers: 24, positions: 32768 },
  mlp(config, module, layer) {
    const isDense =
      config.list("mlp_only_layers").includes(layer) ||
      (layer + 1) % config.count("decoder_sparse_step", 1) !== 0;
    if (isDense) return gatedMlp(module, config.count("intermediate_size", 6144));
    const count = config.count(EXPERT_COUNT_KEYS, 128);
    return routedExperts(
      module,
      count,
      config.count("num_experts_per_tok", 8),
      config.fields.hidden_act,
    );
  },
});
