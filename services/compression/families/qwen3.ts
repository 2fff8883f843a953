import { llamaStyle } from "./llama-style";
import { denseMlp } from "./parts";

export const qwen3 = llamaStyle({
  modelType: "qwen3",
  className: "Qwen3ForCausalLM",
  defaults: { layers: 32, positions: 32768 },
  mlp: (config, module) => denseMlp(module, config.count("intermediate_size", 22016)),
});
