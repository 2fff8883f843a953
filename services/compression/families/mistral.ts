import { groupedAttention } from "./attention";
import { llamaStyle } from "./llama-style";
import { denseMlp } from "./parts";

export const mistral = llamaStyle({
  modelType: "mistral",
  attention: groupedAttention,
  mlp: (config, module) => denseMlp(config, module),
});
