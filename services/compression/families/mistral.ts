import { llamaStyle } from "./llama-style";
import { attentionLinears, denseMlp } from "./parts";

export const mistral = llamaStyle({
  modelType: "mistral",
  className: "MistralForCausalLM",
  defaults: { layers: 32, positions: 131072 },
  attention: (_config, module) => attentionLinears(module),
  mlp: (config, module) => denseMlp(module, config.count("intermediate_size", 14336)),
});
