import { groupedAttention } from "./attention";
import { routedExperts } from "./experts";
import type { Linear } from "./family";
import { llamaStyle } from "./llama-style";

/** Files hold these whole, as they are in memory. */
function stackWithBias(mixture: string, name: string): Linear {
  const module = `${mixture}.experts`;
  const weight = `${module}.${name}`;
  return { module, weight, bias: `${weight}_bias`, isStack: true, transposed: true };
}

export const gptOss = llamaStyle({
  modelType: "gpt_oss",
  className: "GptOssForCausalLM",
  defaults: { layers: 36, positions: 131072 },
  attention: (config, module) =>
    groupedAttention(config, module, {
      defaults: { heads: 64, keyHeads: 8, width: 64 },
      hasBias: config.flag("attention_bias", true),
      hasSinks: true,
    }),
  mlp: (config, module) =>
    routedExperts(config, module, {
      countKeys: ["num_local_experts", "num_experts"],
      defaults: { count: 128, topK: 4, width: 2880 },
      widthKey: "intermediate_size",
      widthAttribute: "intermediate_size",
      router: "router",
      renormalises: true,
      choiceBias: { tensor: `${module}.router.bias`, dimension: 0 },
      stacks: [
        { ...stackWithBias(module, "gate_up_proj"), joins: "interleaved" },
        stackWithBias(module, "down_proj"),
      ],
      isPlainlyGated: false,
    }),
});
