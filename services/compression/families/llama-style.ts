/** The parts that Llama shares with the families that descend from it. */
import { range } from "../numbers";
import type { ModelConfig } from "./config";
import type { Architecture, Block, Family, Linear } from "./family";

type MlpPart = Pick<Block, "linears" | "mlp">;

function linear(module: string, hasBias: boolean): Linear {
  return { module, weight: `${module}.weight`, bias: hasBias ? `${module}.bias` : undefined };
}

export function gatedMlp(module: string, width: number, hasBias = false): MlpPart {
  const [gate, up, down] = ["gate", "up", "down"].map((name) =>
    linear(`${module}.${name}_proj`, hasBias),
  );
  const inward = [gate.weight, gate.bias, up.weight, up.bias].filter((name) => name !== undefined);
  return {
    linears: [gate, up, down],
    mlp: {
      kind: "dense",
      module,
      down,
      channels: {
        members: [
          ...inward.map((tensor) => ({ tensor, dimension: 0 })),
          { tensor: down.weight, dimension: 1 },
        ],
        attributes: [
          `${module}.intermediate_size`,
          `${gate.module}.out_features`,
          `${up.module}.out_features`,
          `${down.module}.in_features`,
        ],
        configKeys: ["intermediate_size"],
        configuredLength: width,
      },
    },
  };
}

export const EXPERT_COUNT_KEYS = ["num_experts", "num_local_experts"];

export function routedExperts(
  module: string,
  count: number,
  topK: number,
  activation: unknown = "silu",
): MlpPart {
  const expertsModule = `${module}.experts`;
  const stacked = (name: string, pieces: string[]): Linear => ({
    module: expertsModule,
    weight: `${expertsModule}.${name}`,
    storedPieces: (expert) => pieces.map((piece) => `${expertsModule}.${expert}.${piece}.weight`),
  });
  const gateUp = stacked("gate_up_proj", ["gate_proj", "up_proj"]);
  const down = stacked("down_proj", ["down_proj"]);
  const linears = [gateUp, down];
  const tensors = [`${module}.gate.weight`, ...linears.map(({ weight }) => weight)];
  return {
    linears,
    mlp: {
      kind: "experts",
      module,
      expertsModule,
      topK,
      siluGated: activation === "silu" ? { gateUp, down } : undefined,
      experts: {
        members: tensors.map((tensor) => ({ tensor, dimension: 0 })),
        attributes: [`${module}.gate.num_experts`, `${expertsModule}.num_experts`],
        configKeys: EXPERT_COUNT_KEYS,
        configuredLength: count,
      },
    },
  };
}

interface LlamaStyle {
  modelType: string;
  className: string;
  defaults: { layers: number; positions: number };
  mlp(config: ModelConfig, module: string, layer: number): MlpPart;
}

export function llamaStyle(style: LlamaStyle): Family {
  function block(config: ModelConfig, layer: number): Block {
    const module = `model.layers.${layer}`;
    const attention = ["q", "k", "v", "o"].map((name) =>
      linear(`${module}.self_attn.${name}_proj`, config.flag("attention_bias", false)),
    );
    const { linears, mlp } = style.mlp(config, `${module}.mlp`, layer);
    return { module, attention: `${module}.self_attn`, linears: [...attention, ...linears], mlp };
  }

  return {
    modelType: style.modelType,

    describe(config): Architecture {
      const layers = config.layerCount("num_hidden_layers", style.defaults.layers);
      return {
        className: style.className,
        positions: config.count("max_position_embeddings", style.defaults.positions),
        embedding: "model.embed_tokens.weight",
        head: "lm_head.weight",
        tied: config.flag("tie_word_embeddings", false),
        blocks: range(layers).map((layer) => block(config, layer)),
      };
    },

    rename(stored) {
      if (stored.endsWith(".rotary_emb.inv_freq")) return null;
      return /^(embed_tokens|layers|norm)\./.test(stored) ? `model.${stored}` : stored;
    },
  };
}
