import { latentAttention } from "./deepseek-v2";
import { groupsRankedByTwo, routedExperts } from "./experts";
import { llamaStyle } from "./llama-style";
import { denseMlp, mlpLinears } from "./parts";

export const deepseekV3 = llamaStyle({
  modelType: "deepseek_v3",
  className: "DeepseekV3ForCausalLM",
  defaults: { layers: 61, positions: 4096 },
  attention: (config, module) => latentAttention(config, module, 128),
  mlp(config, module, layer) {
    if (layer < config.number("first_k_dense_replace", 3)) {
      return denseMlp(module, config.count("intermediate_size", 18432));
    }
    return routedExperts(config, module, {
      countKeys: ["n_routed_experts", "num_local_experts"],
      defaults: { count: 256, topK: 8, width: 2048 },
      sharesWidth: true,
      renormalises: config.flag("norm_topk_prob", true),
      hasOtherScores: true,
      choiceBias: { tensor: `${module}.gate.e_score_correction_bias`, dimension: 0 },
      shared: mlpLinears(`${module}.shared_experts`),
      groups: groupsRankedByTwo(config, { count: 8, chosen: 4 }),
    });
  },
});
