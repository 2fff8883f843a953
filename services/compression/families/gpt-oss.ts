import { groupedAttention } from "./attention";
import { routedExperts } from "./experts";
import { llamaStyle } from "./llama-style";

export const gptOss = llamaStyle({
  modelType: "gpt_oss",
  attention: (config, module) =>
    groupedAttention(config, module, { hasBias: config.flag("attention_bias"), hasSinks: true }),
  mlp: (config, module) =>
    routedExperts(config, module, {
      widthKey: "intermediate_size",
      widthAttribute: "intermediate_size",
      router: "router",
      renormalises: true,
      choiceBias: { tensor: `${module}.router.bias`, dimension: 0 },
      isPlainlyGated: false,
    }),
});
