import { groupedAttention } from "./attention";
import { llamaStyle } from "./llama-style";
import { denseMlp } from "./parts";

export const qwen2 = llamaStyle({
  modelType: "qwen2",
  attention: (config, module) =>
    groupedAttention(config, module, { hasBias: true, hasOutputBias: false }),
  mlp: (config, module) => denseMlp(config, module),
});
