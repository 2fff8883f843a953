import { groupedAttention } from "./attention";
import type { ModelConfig } from "./config";
import { routedExperts } from "./experts";
import { llamaStyle } from "./llama-style";
import { denseMlp, linear, mlpLinears } from "./parts";

export function isDenseQwenLayer(config: ModelConfig, layer: number): boolean {
  const isListed = config.list("mlp_only_layers").includes(layer);
  return isListed || (layer + 1) % config.count("decoder_sparse_step", 1) !== 0;
}

export const qwen2Moe = llamaStyle({
  modelType: "qwen2_moe",
  className: "Qwen2MoeForCausalLM",
  defaults: { layers: 24, positions: 32768 },
  attention: (config, module) =>
    groupedAttention(config, module, {
      defaults: { heads: 16, keyHeads: 16, hidden: 2048 },
      hasBias: config.flag("qkv_bias", true),
      hasOutputBias: false,
    }),
  mlp(config, module, layer) {
    if (isDenseQwenLayer(config, layer))
      return denseMlp(module, config.count("intermediate_size", 5632));
    return routedExperts(config, module, {
      countKeys: ["num_experts"],
      defaults: { count: 60, topK: 4, width: 1408 },
      shared: mlpLinears(`${module}.shared_expert`),
      sharedGate: linear(`${module}.shared_expert_gate`),
    });
  },
});
