import type { ModelConfig } from "./config";
import { latentAttention } from "./deepseek-v2";
import { groupsRankedByTwo, routedExperts } from "./experts";
import { llamaStyle } from "./llama-style";
import { denseMlp, mlpLinears, type Part } from "./parts";

export function deepseekV3Experts(config: ModelConfig, module: string): Part {
  return routedExperts(config, module, {
    sharesWidth: true,
    scores: "biasedSigmoid",
    choiceBias: { tensor: `${module}.gate.e_score_correction_bias`, dimension: 0 },
    shared: mlpLinears(`${module}.shared_experts`),
    groups: groupsRankedByTwo(config),
  });
}

export const deepseekV3 = llamaStyle({
  modelType: "deepseek_v3",
  attention: latentAttention,
  mlp: (config, module, layer) =>
    layer < config.number("first_k_dense_replace")
      ? denseMlp(config, module)
      : deepseekV3Experts(config, module),
});
