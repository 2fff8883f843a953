import { ConfigFields } from "../../../families/config";
import { isObject } from "../../../sources/folder";
import type { Exported } from "../architecture";
import { f32, u32 } from "../file";
import { headsOf, llamaStyle } from "./llama-style";

/** In llama.cpp, the last of every so many layers has no sliding window. */
const WINDOW_PERIOD = 6;
/** llama.cpp takes a model of this many layers for the 27B one, whose queries have another scale. */
const LAYERS_OF_27B = 62;

function hasOtherWindows({ config }: Exported): boolean {
  const types = config.list("layer_types");
  if (types.length === 0)
    return config.count("sliding_window_pattern", WINDOW_PERIOD) !== WINDOW_PERIOD;
  return types.some(
    (type, layer) => (type === "full_attention") !== ((layer + 1) % WINDOW_PERIOD === 0),
  );
}

function localRope({ config: { fields } }: Exported): ConfigFields {
  const given = isObject(fields.rope_parameters) && fields.rope_parameters.sliding_attention;
  return new ConfigFields({
    rope_theta: fields.rope_local_base_freq,
    ...(isObject(given) && given),
  });
}

/** The config's scale of the queries over the one that llama.cpp assumes. */
function queryFactor(model: Exported): number {
  const { queries, headDim } = headsOf(model);
  const { architecture, hiddenSize } = model.layout;
  const assumed =
    architecture.blocks.length === LAYERS_OF_27B ? Math.floor(hiddenSize / queries) : headDim;
  return Math.sqrt(assumed / model.config.number("query_pre_attn_scalar"));
}

export const gemma3 = llamaStyle({
  name: "gemma3",
  defaults: { theta: 1_000_000 },
  warnings: () => [],

  unsupportedFields: (model) => ({
    hidden_activation: model.config.value("hidden_activation") !== "gelu_pytorch_tanh",
    attention_bias: model.config.flag("attention_bias"),
    use_bidirectional_attention: model.config.flag("use_bidirectional_attention"),
    layer_types: hasOtherWindows(model),
    rope_parameters: (localRope(model).value("rope_type") ?? "default") !== "default",
  }),

  metadata(model) {
    const { config, layout } = model;
    // The class with a vision tower does not cap its logits.
    const cap =
      layout.config.model_type === config.textType && config.value("final_logit_softcapping");
    return {
      "attention.sliding_window": u32(config.count("sliding_window")),
      "rope.freq_base_swa": f32(localRope(model).number("rope_theta", 10_000)),
      final_logit_softcapping: typeof cap === "number" ? f32(cap) : undefined,
    };
  },

  differences(role, model) {
    if (!role.endsWith("_norm")) return undefined;
    // Gemma's norms multiply by 1 + weight.
    const factor = role === "attn_q_norm" ? queryFactor(model) : 1;
    return { change: (values) => values.add(1).mul(factor) };
  },
});
