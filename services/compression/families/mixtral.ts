import { groupedAttention } from "./attention";
import { gatedStacks, routedExperts } from "./experts";
import { llamaStyle } from "./llama-style";

export const mixtral = llamaStyle({
  modelType: "mixtral",
  className: "MixtralForCausalLM",
  defaults: { layers: 32, positions: 131072 },
  spelling: { inMemory: ".mlp.", stored: ".block_sparse_moe." },
  attention: (config, module) => groupedAttention(config, module, { defaults: { keyHeads: 8 } }),
  mlp: (config, module) =>
    routedExperts(config, module, {
      countKeys: ["num_local_experts", "num_experts"],
      defaults: { count: 8, topK: 2, width: 14336 },
      widthKey: "intermediate_size",
      renormalises: true,
      stacks: gatedStacks(module, ["w1", "w3", "w2"]),
    }),
});
