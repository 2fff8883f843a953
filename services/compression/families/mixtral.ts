import { gatedStacks, routedExperts } from "./experts";
import { llamaStyle } from "./llama-style";
import { attentionLinears } from "./parts";

export const mixtral = llamaStyle({
  modelType: "mixtral",
  className: "MixtralForCausalLM",
  defaults: { layers: 32, positions: 131072 },
  spelling: { inMemory: ".mlp.", stored: ".block_sparse_moe." },
  attention: (_config, module) => attentionLinears(module),
  mlp: (config, module) =>
    routedExperts(config, module, {
      countKeys: ["num_local_experts", "num_experts"],
      defaults: { count: 8, topK: 2 },
      renormalises: true,
      stacks: gatedStacks(module, ["w1", "w3", "w2"]),
    }),
});
