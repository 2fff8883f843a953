/** What the architectures that llama.cpp builds on Llama's have in common. */
import { denseMlpsOf, mlpsOf } from "../../../families/architecture";
import type { Layout } from "../../../model/layout";
import type { Exported, GgufArchitecture } from "../architecture";
import { f32, type Metadata, u32 } from "../file";
import { type Rope, ropeConstants, ropeMetadata, ropeOf } from "./rope";

export function headsOf({ config, layout }: Exported): {
  queries: number;
  keys: number;
  headDim: number;
} {
  const queries = config.count("num_attention_heads");
  return {
    queries,
    keys: config.count("num_key_value_heads", queries),
    headDim: config.count("head_dim", Math.floor(layout.hiddenSize / queries)),
  };
}

/** Whether the heads together are not as wide as the hidden states, which some architectures assume. */
export function hasOwnHeadDim(model: Exported): boolean {
  const { queries, headDim } = headsOf(model);
  return queries * headDim !== model.layout.hiddenSize;
}

/** Gives each dense MLP's width, if they are not all alike. */
export function unevenWidths(layout: Layout): number[] | undefined {
  const widths = denseMlpsOf(layout.architecture).map(({ channels }) => layout.lengthOf(channels));
  return new Set(widths).size > 1 ? widths : undefined;
}

function mlpMetadata(layout: Layout): Metadata {
  const [mlp] = mlpsOf(layout.architecture);
  if (mlp.kind === "dense")
    return { feed_forward_length: u32(unevenWidths(layout) ?? layout.lengthOf(mlp.channels)) };
  const channels = u32(layout.matrixShape(mlp.down)[2]);
  return {
    feed_forward_length: channels,
    expert_feed_forward_length: channels,
    expert_count: u32(layout.lengthOf(mlp.experts)),
    expert_used_count: u32(mlp.topK),
  };
}

function windowWarnings({ config, layout }: Exported): string[] {
  const window = config.value("sliding_window");
  const isUsed =
    config.type.defaults.use_sliding_window === undefined || config.flag("use_sliding_window");
  if (!isUsed || typeof window !== "number" || window >= layout.architecture.positions) return [];
  return [
    `llama.cpp has no sliding window for this architecture, so beyond ${window} tokens it attends to more than the model does.`,
  ];
}

export interface LlamaStyle extends Partial<GgufArchitecture> {
  name: GgufArchitecture["name"];
  /** The stock config's values, for a config that leaves them out. */
  defaults?: { epsilon?: number; theta?: number };
  /** True if llama.cpp's RoPE pairs adjacent channels, where transformers pairs a head's two halves. */
  isInterleaved?: boolean;
  /** The kinds of RoPE scaling that it follows, beside linear scaling. */
  ropeTypes?: readonly unknown[];
}

export function llamaStyle(style: LlamaStyle): GgufArchitecture {
  const { epsilon = 1e-6, theta = 10_000 } = style.defaults ?? {};
  const ropeTypes = ["default", "linear", ...(style.ropeTypes ?? [])];
  const ropeIn = (model: Exported): Rope => ropeOf(model, headsOf(model).headDim, theta);
  return {
    warnings: windowWarnings,
    ...style,

    unsupportedFields: (model) => ({
      hidden_act: (model.config.value("hidden_act") ?? "silu") !== "silu",
      rope_type: !ropeTypes.includes(ropeIn(model).kind),
      ...style.unsupportedFields?.(model),
    }),

    metadata(model) {
      const { config, layout } = model;
      const { queries, keys, headDim } = headsOf(model);
      return {
        ...mlpMetadata(layout),
        "attention.head_count": u32(queries),
        "attention.head_count_kv": u32(keys),
        "attention.key_length": u32(headDim),
        "attention.value_length": u32(headDim),
        "attention.layer_norm_rms_epsilon": f32(config.number("rms_norm_eps", epsilon)),
        ...ropeMetadata(ropeIn(model), layout.architecture.positions),
        ...style.metadata?.(model),
      };
    },

    differences(role, model) {
      if (style.isInterleaved && role === "attn_q") return { ropeHeads: headsOf(model).queries };
      if (style.isInterleaved && role === "attn_k") return { ropeHeads: headsOf(model).keys };
      return style.differences?.(role, model);
    },

    constants: (model) => ropeConstants(ropeIn(model)),
  };
}
