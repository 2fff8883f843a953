import { llamaStyle } from "./llama-style";
import { denseMlp } from "./parts";

export const llama = llamaStyle({
  modelType: "llama",
  mlp: (config, module) => denseMlp(config, module, config.flag("mlp_bias")),
});
