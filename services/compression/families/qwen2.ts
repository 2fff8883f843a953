import { llamaStyle } from "./llama-style";
import { attentionLinears, denseMlp } from "./parts";

export const qwen2 = llamaStyle({
  modelType: "qwen2",
  className: "Qwen2ForCausalLM",
  defaults: { layers: 32, positions: 32768 },
  attention: (_config, module) => attentionLinears(module, true, false),
  mlp: (config, module) => denseMlp(module, config.count("intermediate_size", 22016)),
});
