/** Describes a model's RoPE to llama.cpp. */
import { ConfigFields } from "../../../families/config";
import { clamp, range } from "../../../numbers";
import { isObject } from "../../../sources/folder";
import type { Exported } from "../architecture";
import { f32, type Metadata, text, u32 } from "../file";
import { OUTER_NAMES } from "../generated/tables";

export interface Rope {
  kind: unknown;
  theta: number;
  /** The channels of a head that are rotated. */
  dimensions: number;
  settings: ConfigFields;
}

/** Older configs keep some of RoPE's settings beside the others. */
export function ropeOf({ config }: Exported, headDim: number, defaultTheta: number): Rope {
  const { rope_scaling, rope_parameters, rope_theta, partial_rotary_factor } = config.fields;
  const byLayerType = isObject(rope_parameters) && rope_parameters.full_attention;
  const given = [rope_scaling, byLayerType, rope_parameters].find(isObject) ?? {};
  const original = config.value("original_max_position_embeddings");
  const settings = new ConfigFields({
    rope_theta,
    partial_rotary_factor,
    ...given,
    ...(original !== undefined && { original_max_position_embeddings: original }),
  });
  const kind = given.rope_type ?? given.type ?? "default";
  // Of these families, only Phi-3 rotates a part of each head. Its first configs had other names for LongRoPE.
  const isPhi = config.textType === "phi3";
  return {
    kind: isPhi && (kind === "su" || kind === "yarn") ? "longrope" : kind,
    theta: settings.number("rope_theta", defaultTheta),
    dimensions: Math.floor(headDim * (isPhi ? settings.number("partial_rotary_factor", 1) : 1)),
    settings,
  };
}

/** Llama 3's scaling divides low frequencies by `factor`, keeps high ones, and interpolates between. */
function frequencyDivisors({ settings, theta, dimensions }: Rope): number[] {
  const [factor, low, high] = [
    settings.number("factor", 8),
    settings.number("low_freq_factor", 1),
    settings.number("high_freq_factor", 4),
  ];
  return range(dimensions / 2).map((pair) => {
    const wavelength = 2 * Math.PI * theta ** ((2 * pair) / dimensions);
    const periods = settings.number("original_max_position_embeddings", 8192) / wavelength;
    const unchanged = clamp((periods - low) / (high - low), 0, 1);
    return 1 / ((1 - unchanged) / factor + unchanged);
  });
}

function longRopeMetadata({ settings }: Rope, positions: number): Metadata {
  const original = settings.count("original_max_position_embeddings");
  const factor = Math.max(settings.number("factor", positions / original), 1);
  const derived = Math.sqrt(1 + Math.log(factor) / Math.log(original));
  return {
    "rope.scaling.original_context_length": u32(original),
    "rope.scaling.attn_factor": f32(settings.number("attention_factor", derived)),
  };
}

export function ropeMetadata(rope: Rope, positions: number): Metadata {
  return {
    "rope.dimension_count": u32(rope.dimensions),
    "rope.freq_base": f32(rope.theta),
    ...(rope.kind === "linear" && {
      "rope.scaling.type": text("linear"),
      "rope.scaling.factor": f32(rope.settings.number("factor", 1)),
    }),
    ...(rope.kind === "longrope" && longRopeMetadata(rope, positions)),
  };
}

export function ropeConstants(rope: Rope): Record<string, number[]> {
  if (rope.kind === "llama3")
    return { [`${OUTER_NAMES.ROPE_FREQS}.weight`]: frequencyDivisors(rope) };
  if (rope.kind !== "longrope") return {};
  return {
    [`${OUTER_NAMES.ROPE_FACTORS_LONG}.weight`]: rope.settings.list("long_factor").map(Number),
    [`${OUTER_NAMES.ROPE_FACTORS_SHORT}.weight`]: rope.settings.list("short_factor").map(Number),
  };
}
