import { groupedAttention } from "./attention";
import { EXPERT_COUNT_KEYS, routedExperts } from "./experts";
import { llamaStyle } from "./llama-style";
import { denseMlp } from "./parts";
import { isDenseQwenLayer } from "./qwen2-moe";

export const qwen3Moe = llamaStyle({
  modelType: "qwen3_moe",
  className: "Qwen3MoeForCausalLM",
  defaults: { layers: 24, positions: 32768 },
  attention: (config, module) =>
    groupedAttention(config, module, {
      defaults: { keyHeads: 4, hidden: 2048 },
      hasBias: config.flag("attention_bias", false),
      norm: "head",
    }),
  mlp(config, module, layer) {
    if (isDenseQwenLayer(config, layer))
      return denseMlp(module, config.count("intermediate_size", 6144));
    return routedExperts(config, module, {
      countKeys: EXPERT_COUNT_KEYS,
      defaults: { count: 128, topK: 8, width: 768 },
    });
  },
});
