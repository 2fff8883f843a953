/** llama.cpp's architecture for each model type. */
import { denseMlpsOf } from "../../../families/architecture";
import type { Exported, GgufArchitecture } from "../architecture";
import { f32, type Metadata, u32 } from "../file";
import { gemma3 } from "./gemma3";
import { gpt2 } from "./gpt2";
import { hasOwnHeadDim, headsOf, llamaStyle } from "./llama-style";

const LIKE_LLAMA = { isInterleaved: true, ropeTypes: ["llama3"] };

const deci = llamaStyle({ ...LIKE_LLAMA, name: "deci" });
const llama = llamaStyle({ ...LIKE_LLAMA, name: "llama", forUnevenWidths: deci });
const mixtral = llamaStyle({
  ...LIKE_LLAMA,
  name: "llama",
  defaults: { epsilon: 1e-5, theta: 1_000_000 },
});

const olmoe = llamaStyle({
  name: "olmoe",
  defaults: { epsilon: 1e-5 },
  needsHead: true,
  unsupportedFields: (model) => ({
    norm_topk_prob: model.config.flag("norm_topk_prob"),
    clip_qkv: model.config.flag("clip_qkv"),
    attention_bias: model.config.flag("attention_bias"),
    num_key_value_heads: headsOf(model).keys !== headsOf(model).queries,
    head_dim: hasOwnHeadDim(model),
  }),
});

function denseLayers({ layout }: Exported): Record<string, boolean> {
  const hasDense = denseMlpsOf(layout.architecture).length > 0;
  return { "mlp_only_layers or decoder_sparse_step": hasDense };
}

const qwen2 = llamaStyle({
  name: "qwen2",
  forUnevenWidths: deci,
  unsupportedFields: (model) => ({ head_dim: hasOwnHeadDim(model) }),
});

const qwen2Moe = llamaStyle({
  name: "qwen2moe",
  needsHead: true,
  unsupportedFields: (model) => ({
    norm_topk_prob: model.config.flag("norm_topk_prob"),
    head_dim: hasOwnHeadDim(model),
    ...denseLayers(model),
  }),
  metadata: ({ config }) => ({
    expert_shared_feed_forward_length: u32(config.count("shared_expert_intermediate_size")),
  }),
  differences: (role) =>
    role === "ffn_gate_inp_shexp" ? { isFloat32: true, isVector: true } : undefined,
});

const qwen3 = llamaStyle({
  name: "qwen3",
  unsupportedFields: ({ config }) => ({ attention_bias: config.flag("attention_bias") }),
});

const qwen3Moe = llamaStyle({
  name: "qwen3moe",
  unsupportedFields: (model) => ({
    norm_topk_prob: !model.config.flag("norm_topk_prob"),
    attention_bias: model.config.flag("attention_bias"),
    ...denseLayers(model),
  }),
});

const phi3 = llamaStyle({
  name: "phi3",
  defaults: { epsilon: 1e-5 },
  ropeTypes: ["longrope"],
  unsupportedFields: (model) => ({ head_dim: hasOwnHeadDim(model) }),
});

function multipliers({ config }: Exported): Metadata {
  return {
    logit_scale: f32(config.number("logits_scaling", 1)),
    residual_scale: f32(config.number("residual_multiplier", 1)),
    embedding_scale: f32(config.number("embedding_multiplier", 1)),
    "attention.scale": f32(config.number("attention_multiplier", 1)),
  };
}

export const BY_MODEL_TYPE = new Map<unknown, GgufArchitecture>([
  ["gemma3", gemma3],
  ["gemma3_text", gemma3],
  ["gpt2", gpt2],
  ["granite", llamaStyle({ ...LIKE_LLAMA, name: "granite", metadata: multipliers })],
  ["granitemoe", llamaStyle({ ...LIKE_LLAMA, name: "granitemoe", metadata: multipliers })],
  ["llama", llama],
  ["mistral", llama],
  ["mixtral", mixtral],
  ["olmoe", olmoe],
  ["phi3", phi3],
  ["qwen2", qwen2],
  ["qwen2_moe", qwen2Moe],
  ["qwen3", qwen3],
  ["qwen3_moe", qwen3Moe],
]);
