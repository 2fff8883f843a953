import { groupedAttention } from "./attention";
import { llamaStyle } from "./llama-style";
import { denseMlp } from "./parts";

export const qwen2 = llamaStyle({
  modelType: "qwen2",
  className: "Qwen2ForCausalLM",
  defaults: { layers: 32, positions: 32768 },
  attention: (config, module) =>
    groupedAttention(config, module, {
      defaults: { keyHeads: 32 },
      hasBias: true,
      hasOutputBias: false,
    }),
  mlp: (config, module) => denseMlp(module, config.count("intermediate_size", 22016)),
});
