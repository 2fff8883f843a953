import { routedExperts } from "./experts";
import { llama } from "./llama";
import { llamaStyle } from "./llama-style";

/** Its multipliers are scalars, which no cut changes. */
export const granite = { ...llama, modelType: "granite" };

export const graniteMoe = llamaStyle({
  modelType: "granitemoe",
  mlpName: "block_sparse_moe",
  mlp: (config, module) =>
    routedExperts(config, module, {
      widthKey: "intermediate_size",
      router: "router",
      renormalises: true,
      givesChoicesFirst: true,
    }),
});
