import { groupedAttention } from "./attention";
import { llamaStyle } from "./llama-style";
import { denseMlp } from "./parts";

export const qwen3 = llamaStyle({
  modelType: "qwen3",
  className: "Qwen3ForCausalLM",
  defaults: { layers: 32, positions: 32768 },
  attention: (config, module) =>
    groupedAttention(config, module, {
      defaults: { keyHeads: 32, width: 128 },
      hasBias: config.flag("attention_bias", false),
      norm: "head",
    }),
  mlp: (config, module) => denseMlp(module, config.count("intermediate_size", 22016)),
});
