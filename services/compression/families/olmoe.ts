import { groupedAttention } from "./attention";
import { EXPERT_COUNT_KEYS, routedExperts } from "./experts";
import { llamaStyle } from "./llama-style";

export const olmoe = llamaStyle({
  modelType: "olmoe",
  className: "OlmoeForCausalLM",
  defaults: { layers: 16, positions: 4096 },
  attention: (config, module) =>
    groupedAttention(config, module, {
      defaults: { heads: 16, hidden: 2048 },
      hasBias: config.flag("attention_bias", false),
      norm: "all",
    }),
  mlp: (config, module) =>
    routedExperts(config, module, {
      countKeys: EXPERT_COUNT_KEYS,
      defaults: { count: 64, topK: 8, width: 2048 },
      widthKey: "intermediate_size",
    }),
});
