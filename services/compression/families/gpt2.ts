import { range } from "../numbers";
import type { ModelConfig } from "./config";
import type { Run } from "./coupling";
import type { Attention, Block, Family, Linear } from "./family";
import { inputsOf, mlpOf, outputsOf } from "./parts";

function conv1d(module: string): Linear {
  return { module, weight: `${module}.weight`, bias: `${module}.bias`, transposed: true };
}

function attention(module: string, count: number, hidden: number): Attention & { values: Linear } {
  const [inward, output] = [conv1d(`${module}.c_attn`), conv1d(`${module}.c_proj`)];
  const [queries, values]: Run[] = [
    ["heads", "queryWidth"],
    ["heads", "valueWidth"],
  ];
  const width = Math.floor(hidden / count);
  const pinned = { queryWidth: width, valueWidth: width };
  return {
    module,
    members: [...outputsOf(inward, queries, queries, values), inputsOf(output, values)],
    configured: { heads: count, ...pinned },
    pinned,
    configKeys: {},
    attributes: ({ heads, queryWidth }) => ({
      [`${module}.num_heads`]: heads,
      [`${module}.head_dim`]: queryWidth,
      [`${module}.split_size`]: heads * queryWidth,
    }),
    output,
    values: inward,
  };
}

function block(config: ModelConfig, index: number): Block {
  const module = `transformer.h.${index}`;
  const hidden = config.count(["n_embd", "hidden_size"], 768);
  const count = config.count(["n_head", "num_attention_heads"], 12);
  const heads = attention(`${module}.attn`, count, hidden);
  const { linears, mlp } = mlpOf(
    `${module}.mlp`,
    [conv1d(`${module}.mlp.c_fc`), conv1d(`${module}.mlp.c_proj`)],
    { configKey: "n_inner", configured: config.count("n_inner", 4 * hidden), attributes: [] },
  );
  return {
    module,
    attention: heads.module,
    linears: [heads.values, heads.output, ...linears],
    heads,
    mlp,
  };
}

export const gpt2: Family = {
  modelType: "gpt2",

  describe(config) {
    const layers = config.layerCount(["n_layer", "num_hidden_layers"], 12);
    return {
      className: "GPT2LMHeadModel",
      positions: config.count(["n_positions", "max_position_embeddings"], 1024),
      finalNorm: "transformer.ln_f",
      embedding: "transformer.wte.weight",
      head: "lm_head.weight",
      tied: config.flag("tie_word_embeddings", true),
      blocks: range(layers).map((index) => block(config, index)),
    };
  },

  rename(stored) {
    // Old files hold the causal masks, and some leave out the prefix.
    if (/\.attn\.(masked_)?bias$/.test(stored)) return null;
    return /^(wte|wpe|h|ln_f)\./.test(stored) ? `transformer.${stored}` : stored;
  },
};
