/** The models that the GPU checks make, with random weights: published shapes, and small ones. */

export interface Shape {
  name: string;
  /** The layers of the whole model. The checks make only a few. */
  layers: number;
  config: Record<string, unknown>;
}

export interface Sizes {
  moe: Shape;
  dense: Shape;
  length: number;
  calibrationSamples: number;
}

const COMMON = { max_position_embeddings: 4096, tie_word_embeddings: false, head_dim: 128 };

export const REAL: Sizes = {
  moe: {
    name: "Qwen3-30B-A3B's shape",
    layers: 48,
    config: {
      ...COMMON,
      model_type: "qwen3_moe",
      vocab_size: 151936,
      hidden_size: 2048,
      moe_intermediate_size: 768,
      num_attention_heads: 32,
      num_key_value_heads: 4,
      num_experts: 128,
      num_experts_per_tok: 8,
      norm_topk_prob: true,
    },
  },
  dense: {
    name: "Llama-3.1-8B's shape",
    layers: 32,
    config: {
      ...COMMON,
      model_type: "llama",
      vocab_size: 128256,
      hidden_size: 4096,
      intermediate_size: 14336,
      num_attention_heads: 32,
      num_key_value_heads: 8,
    },
  },
  length: 2048,
  calibrationSamples: 512,
};

const NARROW = {
  vocab_size: 2048,
  hidden_size: 128,
  head_dim: 32,
  num_attention_heads: 4,
  num_key_value_heads: 2,
  // The weights are large enough that compression shows in the logits.
  initializer_range: 0.1,
};

export const SMALL: Sizes = {
  moe: {
    name: "A small Qwen3 MoE",
    layers: 8,
    config: {
      ...REAL.moe.config,
      ...NARROW,
      moe_intermediate_size: 64,
      num_experts: 8,
      num_experts_per_tok: 4,
    },
  },
  dense: {
    name: "A small Llama",
    layers: 8,
    config: { ...REAL.dense.config, ...NARROW, intermediate_size: 256 },
  },
  length: 64,
  calibrationSamples: 32,
};
