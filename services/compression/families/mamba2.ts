import { range } from "../numbers";
import type { Block, Family } from "./family";
import { mambaMixer } from "./mamba";
import { soleBranch } from "./parts";

/** The model has no limit of its own. */
const POSITIONS = 2 ** 20;

export const mamba2: Family = {
  modelType: "mamba2",

  describe(config) {
    function block(layer: number): Block {
      const module = `backbone.layers.${layer}`;
      const mixer = mambaMixer(`${module}.mixer`, {
        heads: config.count("num_heads", 128),
        headWidth: config.count("head_dim", 64),
        groups: config.count("n_groups", 8),
        state: config.count("state_size", 128),
        stateKey: "state_size",
        hasBias: config.flag("use_bias", false),
      });
      return { module, ...soleBranch(`${module}.norm`, mixer) };
    }
    return {
      className: "Mamba2ForCausalLM",
      positions: POSITIONS,
      finalNorm: "backbone.norm_f",
      embedding: "backbone.embeddings.weight",
      head: "lm_head.weight",
      tied: config.flag("tie_word_embeddings", false),
      blocks: range(config.layerCount("num_hidden_layers", 64)).map(block),
    };
  },

  rename: (stored) => stored,
};
