import { groupedAttention } from "./attention";
import { llamaStyle } from "./llama-style";
import { denseMlp } from "./parts";

export const mistral = llamaStyle({
  modelType: "mistral",
  className: "MistralForCausalLM",
  defaults: { layers: 32, positions: 131072 },
  attention: (config, module) => groupedAttention(config, module, { defaults: { keyHeads: 8 } }),
  mlp: (config, module) => denseMlp(module, config.count("intermediate_size", 14336)),
});
