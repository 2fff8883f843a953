import type { GgufArchitecture } from "../architecture";
import { f32, u32 } from "../file";

const TANH_GELUS: unknown[] = ["gelu_new", "gelu_pytorch_tanh", "gelu_fast"];

export const gpt2: GgufArchitecture = {
  name: "gpt2",

  unsupportedFields: ({ config }) => ({
    activation_function: !TANH_GELUS.includes(config.value("activation_function")),
    scale_attn_weights: !config.flag("scale_attn_weights"),
    scale_attn_by_inverse_layer_idx: config.flag("scale_attn_by_inverse_layer_idx"),
  }),

  metadata: ({ config, layout }) => ({
    feed_forward_length: u32(config.count("n_inner", 4 * layout.hiddenSize)),
    "attention.head_count": u32(config.count("n_head")),
    "attention.layer_norm_epsilon": f32(config.number("layer_norm_epsilon", 1e-5)),
  }),
};
