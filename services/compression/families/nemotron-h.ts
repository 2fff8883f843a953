import { InputError } from "../errors";
import { checkLayerCount, type ModelConfig } from "./config";
import { groupsRankedByTwo, routedExperts, stack } from "./experts";
import type { Block, Family } from "./family";
import {
  attentionLinears,
  denseMlp,
  linear,
  mambaLinears,
  mlpLinears,
  type MlpPart,
} from "./parts";

function mixture(config: ModelConfig, module: string): MlpPart {
  const hasBias = config.flag("mlp_bias", false);
  const latent = config.fields.moe_latent_size ? ["fc1_latent_proj", "fc2_latent_proj"] : [];
  return routedExperts(config, module, {
    countKeys: ["n_routed_experts", "num_local_experts"],
    defaults: { count: 8, topK: 2 },
    stacks: ["up_proj", "down_proj"].map((name) => stack(module, name, [name])),
    isPlainlyGated: false,
    renormalises: config.flag("norm_topk_prob", true),
    hasOtherScores: true,
    choiceBias: { tensor: `${module}.gate.e_score_correction_bias`, dimension: 0 },
    shared: [
      ...mlpLinears(`${module}.shared_experts`, hasBias, false),
      ...latent.map((name) => linear(`${module}.${name}`, hasBias)),
    ],
    groups: groupsRankedByTwo(config, { count: 1, chosen: 1 }),
  });
}

/** A block has one mixer, whose kind a config writes as a letter or as a name. */
function mixer(config: ModelConfig, module: string, kind: unknown): Omit<Block, "module"> {
  switch (kind) {
    case "M":
    case "mamba":
    case "linear_attention":
      return { linears: mambaLinears(module, config.flag("use_bias", false)) };
    case "*":
    case "attention":
    case "full_attention":
      return { attention: module, linears: attentionLinears(module) };
    case "-":
    case "mlp":
      return denseMlp(
        module,
        config.count("intermediate_size", 21504),
        config.flag("mlp_bias", false),
        false,
      );
    case "E":
    case "moe":
      return mixture(config, module);
    default:
      throw new InputError(`config.json has a layer of the unknown kind ${JSON.stringify(kind)}.`);
  }
}

function layerKinds(config: ModelConfig): readonly unknown[] {
  const { hybrid_override_pattern: pattern = "ME*-" } = config.fields;
  const listed = ["layers_block_type", "layer_types"].map((key) => config.list(key));
  const kinds = listed.find(({ length }) => length > 0) ?? [...String(pattern)];
  checkLayerCount(kinds.length);
  return kinds;
}

export const nemotronH: Family = {
  modelType: "nemotron_h",

  describe: (config) => ({
    className: "NemotronHForCausalLM",
    positions: config.count("max_position_embeddings", 4096),
    heads: config.count("num_attention_heads", 32),
    embedding: "model.embeddings.weight",
    head: "lm_head.weight",
    tied: false,
    blocks: layerKinds(config).map((kind, layer): Block => {
      const module = `model.layers.${layer}`;
      return { module, ...mixer(config, `${module}.mixer`, kind) };
    }),
    storedName: (name) => name.replace(/^model\./, "backbone."),
  }),

  rename: (stored) => stored.replace(/^backbone\./, "model."),
};
