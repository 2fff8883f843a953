/** The frame that Llama shares with the families that descend from it. */
import { range } from "../numbers";
import { groupedAttention } from "./attention";
import type { ModelConfig } from "./config";
import type { Architecture, Block, Family } from "./family";
import { soleBranch, type Part } from "./parts";

interface LlamaStyle {
  modelType: string;
  className: string;
  defaults: { layers: number; positions: number; tied?: boolean };
  /** Default: query, key, value and output, with the biases of `attention_bias`. */
  attention?(config: ModelConfig, module: string): Part;
  mlp(config: ModelConfig, module: string, layer: number): Part;
  /** A part of some tensors' names that files write otherwise. */
  spelling?: { inMemory: string; stored: string };
}

export function llamaStyle(style: LlamaStyle): Family {
  const { defaults, spelling } = style;

  function block(config: ModelConfig, layer: number): Block {
    const module = `model.layers.${layer}`;
    const attention = `${module}.self_attn`;
    const hasBias = config.flag("attention_bias", false);
    const first = soleBranch(
      `${module}.input_layernorm`,
      style.attention?.(config, attention) ?? groupedAttention(config, attention, { hasBias }),
    );
    const second = soleBranch(
      `${module}.post_attention_layernorm`,
      style.mlp(config, `${module}.mlp`, layer),
    );
    return {
      module,
      attention,
      heads: first.heads,
      mlp: second.mlp,
      linears: [...first.linears, ...second.linears],
      branches: [...first.branches, ...second.branches],
    };
  }

  return {
    modelType: style.modelType,

    describe(config): Architecture {
      const layers = config.layerCount("num_hidden_layers", defaults.layers);
      return {
        className: style.className,
        positions: config.count("max_position_embeddings", defaults.positions),
        finalNorm: "model.norm",
        embedding: "model.embed_tokens.weight",
        head: "lm_head.weight",
        tied: config.flag("tie_word_embeddings", defaults.tied ?? false),
        blocks: range(layers).map((layer) => block(config, layer)),
        storedName: spelling && ((name) => name.replace(spelling.inMemory, spelling.stored)),
      };
    },

    rename(stored) {
      if (stored.endsWith(".rotary_emb.inv_freq")) return null;
      const name = spelling ? stored.replace(spelling.stored, spelling.inMemory) : stored;
      return /^(embed_tokens|layers|norm)\./.test(name) ? `model.${name}` : name;
    },
  };
}
