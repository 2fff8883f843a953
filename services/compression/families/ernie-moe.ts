import { groupedAttention } from "./attention";
import type { ModelConfig } from "./config";
import { routedExperts } from "./experts";
import { llamaStyle } from "./llama-style";
import { denseMlp, mlpLinears } from "./parts";

function hasExperts(config: ModelConfig, layer: number): boolean {
  const last = config.number("moe_layer_end_index", -1);
  const isInRange =
    layer >= config.number("moe_layer_start_index", 1) && (last === -1 || layer <= last);
  return isInRange && (layer + 1) % config.count("moe_layer_interval", 1) === 0;
}

export const ernieMoe = llamaStyle({
  modelType: "ernie4_5_moe",
  className: "Ernie4_5_MoeForCausalLM",
  defaults: { layers: 28, positions: 131072, tied: true },
  spelling: { inMemory: ".mlp.gate.moe_statics.", stored: ".mlp.moe_statics." },
  attention: (config, module) =>
    groupedAttention(config, module, {
      defaults: { heads: 20, keyHeads: 4, hidden: 2560 },
      hasBias: config.flag("use_bias", false),
      pairs: "neighbours",
    }),
  mlp(config, module, layer) {
    const hasBias = config.flag("use_bias", false);
    if (!hasExperts(config, layer))
      return denseMlp(module, config.count("intermediate_size", 12288), hasBias);
    const hasShared = config.number("moe_num_shared_experts", 2) > 0;
    return routedExperts(config, module, {
      countKeys: ["moe_num_experts", "num_experts"],
      topKKeys: ["moe_k", "num_experts_per_tok"],
      defaults: { count: 64, topK: 6, width: 1536 },
      sharesWidth: hasShared,
      renormalises: true,
      hasOtherScores: true,
      choiceBias: { tensor: `${module}.gate.moe_statics.e_score_correction_bias`, dimension: 1 },
      shared: hasShared ? mlpLinears(`${module}.shared_experts`, hasBias) : [],
      otherAttributes: [`${module}.num_experts`],
    });
  },
});
