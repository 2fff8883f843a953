import { EXPERT_COUNT_KEYS, routedExperts } from "./experts";
import { llamaStyle } from "./llama-style";

export const olmoe = llamaStyle({
  modelType: "olmoe",
  className: "OlmoeForCausalLM",
  defaults: { layers: 16, positions: 4096 },
  mlp: (config, module) =>
    routedExperts(config, module, {
      countKeys: EXPERT_COUNT_KEYS,
      defaults: { count: 64, topK: 8 },
    }),
});
