import { gatedMlp, llamaStyle } from "./llama-style";

export const llama = llamaStyle({
  modelType: "llama",
  className: "LlamaForCausalLM",
  defaults: { layers: 32, positions: 2048 },
  mlp: (config, module) =>
    gatedMlp(module, config.count("intermediate_size", 11008), config.flag("mlp_bias", false)),
});
