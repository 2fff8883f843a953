import { groupedAttention } from "./attention";
import { llamaStyle } from "./llama-style";
import { denseMlp } from "./parts";

export const qwen3 = llamaStyle({
  modelType: "qwen3",
  attention: (config, module) =>
    groupedAttention(config, module, { hasBias: config.flag("attention_bias"), norm: "head" }),
  mlp: (config, module) => denseMlp(config, module),
});
