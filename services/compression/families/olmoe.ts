import { groupedAttention } from "./attention";
import { routedExperts } from "./experts";
import { llamaStyle } from "./llama-style";

export const olmoe = llamaStyle({
  modelType: "olmoe",
  attention: (config, module) =>
    groupedAttention(config, module, { hasBias: config.flag("attention_bias"), norm: "all" }),
  mlp: (config, module) => routedExperts(config, module, { widthKey: "intermediate_size" }),
});
