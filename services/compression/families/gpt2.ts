import { range } from "../numbers";
import type { Block, Family, Linear } from "./family";

function conv1d(module: string): Linear {
  return { module, weight: `${module}.weight`, bias: `${module}.bias`, transposed: true };
}

function block(index: number, width: number): Block {
  const module = `transformer.h.${index}`;
  const up = conv1d(`${module}.mlp.c_fc`);
  const down = conv1d(`${module}.mlp.c_proj`);
  return {
    module,
    attention: `${module}.attn`,
    linears: [conv1d(`${module}.attn.c_attn`), conv1d(`${module}.attn.c_proj`), up, down],
    mlp: {
      kind: "dense",
      module: `${module}.mlp`,
      down,
      channels: {
        members: [
          { tensor: up.weight, dimension: 1 },
          { tensor: `${up.module}.bias`, dimension: 0 },
          { tensor: down.weight, dimension: 0 },
        ],
        attributes: [`${up.module}.nf`, `${down.module}.nx`],
        configKeys: ["n_inner"],
        configuredLength: width,
      },
    },
  };
}

export const gpt2: Family = {
  modelType: "gpt2",

  describe(config) {
    const width = config.count("n_inner", 4 * config.count(["n_embd", "hidden_size"], 768));
    const layers = config.layerCount(["n_layer", "num_hidden_layers"], 12);
    return {
      className: "GPT2LMHeadModel",
      positions: config.count(["n_positions", "max_position_embeddings"], 1024),
      heads: config.count(["n_head", "num_attention_heads"], 12),
      embedding: "transformer.wte.weight",
      head: "lm_head.weight",
      tied: config.flag("tie_word_embeddings", true),
      blocks: range(layers).map((index) => block(index, width)),
    };
  },

  rename(stored) {
    // Old files hold the causal masks, and some leave out the prefix.
    if (/\.attn\.(masked_)?bias$/.test(stored)) return null;
    return /^(wte|wpe|h|ln_f)\./.test(stored) ? `transformer.${stored}` : stored;
  },
};
