import { groupedAttention } from "./attention";
import { routedExperts } from "./experts";
import { llamaStyle } from "./llama-style";
import { inAndOut, linear, mlpOf } from "./parts";

export const phi3 = llamaStyle({
  modelType: "phi3",
  // Phi-3 splits its fused QKV projection by the config's head count, so a layer cannot have fewer
  // heads.
  attention: (_config, module) =>
    inAndOut([linear(`${module}.qkv_proj`), linear(`${module}.o_proj`)]),
  mlp: (config, module) =>
    mlpOf(
      module,
      [{ ...linear(`${module}.gate_up_proj`), joins: "halves" }, linear(`${module}.down_proj`)],
      { configKey: "intermediate_size", configured: config.count("intermediate_size") },
    ),
});

export const phiMoe = llamaStyle({
  modelType: "phimoe",
  normKind: "layer",
  attention: (config, module) =>
    groupedAttention(config, module, { hasBias: config.flag("attention_bias") }),
  mlp: (config, module) =>
    routedExperts(config, module, {
      widthKey: "intermediate_size",
      router: "router",
      renormalises: false,
      scores: "sparseMixer",
      fixedTopK: 2,
      otherAttributes: [`${module}.router.out_features`],
    }),
});
