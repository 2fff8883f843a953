import { groupedAttention } from "./attention";
import type { ModelConfig } from "./config";
import { routedExperts } from "./experts";
import { llamaStyle } from "./llama-style";
import { denseMlp, mlpLinears } from "./parts";

function hasExperts(config: ModelConfig, layer: number): boolean {
  const last = config.number("moe_layer_end_index");
  const isInRange =
    layer >= config.number("moe_layer_start_index") && (last === -1 || layer <= last);
  return isInRange && (layer + 1) % config.count("moe_layer_interval") === 0;
}

export const ernieMoe = llamaStyle({
  modelType: "ernie4_5_moe",
  attention: (config, module) =>
    groupedAttention(config, module, {
      hasBias: config.flag("use_bias"),
      pairs: "neighbours",
    }),
  mlp(config, module, layer) {
    const hasBias = config.flag("use_bias");
    if (!hasExperts(config, layer)) return denseMlp(config, module, hasBias);
    const hasShared = config.number("moe_num_shared_experts") > 0;
    return routedExperts(config, module, {
      sharesWidth: hasShared,
      renormalises: true,
      scores: "biasedSoftmax",
      choiceBias: { tensor: `${module}.gate.moe_statics.e_score_correction_bias`, dimension: 1 },
      shared: hasShared ? mlpLinears(`${module}.shared_experts`, hasBias) : [],
      otherAttributes: [`${module}.num_experts`],
    });
  },
});
