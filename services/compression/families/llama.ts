import { llamaStyle } from "./llama-style";
import { denseMlp } from "./parts";

export const llama = llamaStyle({
  modelType: "llama",
  className: "LlamaForCausalLM",
  defaults: { layers: 32, positions: 2048 },
  mlp: (config, module) =>
    denseMlp(module, config.count("intermediate_size", 11008), config.flag("mlp_bias", false)),
});
