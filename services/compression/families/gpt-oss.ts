import { routedExperts } from "./experts";
import type { Linear } from "./family";
import { llamaStyle } from "./llama-style";
import { attentionLinears } from "./parts";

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
  attention: (config, module) => attentionLinears(module, config.flag("attention_bias", true)),
  mlp: (config, module) =>
    routedExperts(config, module, {
      countKeys: ["num_local_experts", "num_experts"],
      defaults: { count: 128, topK: 4 },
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
