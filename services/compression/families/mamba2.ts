import { range } from "../numbers";
import type { Block, Family } from "./family";
import { mambaLinears } from "./parts";

/** The model has no limit of its own. */
const POSITIONS = 2 ** 20;

export const mamba2: Family = {
  modelType: "mamba2",

  describe(config) {
    function block(layer: number): Block {
      const module = `backbone.layers.${layer}`;
      return { module, linears: mambaLinears(`${module}.mixer`, config.flag("use_bias", false)) };
    }
    return {
      className: "Mamba2ForCausalLM",
      positions: POSITIONS,
      embedding: "backbone.embeddings.weight",
      head: "lm_head.weight",
      tied: config.flag("tie_word_embeddings", false),
      blocks: range(config.layerCount("num_hidden_layers", 64)).map(block),
    };
  },

  rename: (stored) => stored,
};
