import { groupedAttention } from "./attention";
import { routedExperts } from "./experts";
import { llamaStyle } from "./llama-style";
import { denseMlp } from "./parts";
import { isDenseQwenLayer } from "./qwen2-moe";

export const qwen3Moe = llamaStyle({
  modelType: "qwen3_moe",
  attention: (config, module) =>
    groupedAttention(config, module, { hasBias: config.flag("attention_bias"), norm: "head" }),
  mlp: (config, module, layer) =>
    isDenseQwenLayer(config, layer) ? denseMlp(config, module) : routedExperts(config, module),
});
