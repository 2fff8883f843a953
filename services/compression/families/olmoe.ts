import { EXPERT_COUNT_KEYS, llamaStyle, routedExperts } from "./llama-style";

export const olmoe = llamaStyle({
  modelType: "olmoe",
  className: "OlmoeForCausalLM",
  defaults: { layers: 16, positions: 4096 },
  mlp(config, module) {
    const count = config.count(EXPERT_COUNT_KEYS, 64);
    return routedExperts(
      module,
      count,
      config.count("num_experts_per_tok", 8),
      config.fields.hidden_act,
    );
  },
});
