import { groupedAttention } from "./attention";
import { routedExperts } from "./experts";
import { llamaStyle } from "./llama-style";

export const mixtral = llamaStyle({
  modelType: "mixtral",
  attention: groupedAttention,
  mlp: (config, module) =>
    routedExperts(config, module, { widthKey: "intermediate_size", renormalises: true }),
});
