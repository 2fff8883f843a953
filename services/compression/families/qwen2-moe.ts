import type { ModelConfig } from "./config";
import { routedExperts } from "./experts";
import { llamaStyle } from "./llama-style";
import { attentionLinears, denseMlp, mlpLinears } from "./parts";

export function isDenseQwenLayer(config: ModelConfig, layer: number): boolean {
  const isListed = config.list("mlp_only_layers").includes(layer);
  return isListed || (layer + 1) % config.count("decoder_sparse_step", 1) !== 0;
}

export const qwen2Moe = llamaStyle({
  modelType: "qwen2_moe",
  className: "Qwen2MoeForCausalLM",
  defaults: { layers: 24, positions: 32768 },
  attention: (config, module) => attentionLinears(module, config.flag("qkv_bias", true), false),
  mlp(config, module, layer) {
    if (isDenseQwenLayer(config, layer))
      return denseMlp(module, config.count("intermediate_size", 5632));
    return routedExperts(config, module, {
      countKeys: ["num_experts"],
      defaults: { count: 60, topK: 4 },
      shared: mlpLinears(`${module}.shared_expert`),
    });
  },
});
