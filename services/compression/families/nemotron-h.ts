import { InputError } from "../errors";
import { groupedAttention } from "./attention";
import { checkLayerCount, type ModelConfig } from "./config";
import { groupsRankedByTwo, routedExperts, stack } from "./experts";
import type { Block, Family, Linear } from "./family";
import { mambaMixer } from "./mamba";
import { denseMlp, linear, mlpLinears, soleBranch, type Part } from "./parts";

function mixture(config: ModelConfig, module: string): Part {
  const hasBias = config.flag("mlp_bias", false);
  const latent = (name: string): Linear => linear(`${module}.${name}_latent_proj`, hasBias);
  return routedExperts(config, module, {
    countKeys: ["n_routed_experts", "num_local_experts"],
    defaults: { count: 8, topK: 2, width: 7688 },
    stacks: ["up_proj", "down_proj"].map((name) => stack(module, name, [name])),
    isPlainlyGated: false,
    renormalises: config.flag("norm_topk_prob", true),
    hasOtherScores: true,
    choiceBias: { tensor: `${module}.gate.e_score_correction_bias`, dimension: 0 },
    shared: mlpLinears(`${module}.shared_experts`, hasBias, false),
    latent: config.fields.moe_latent_size ? [latent("fc1"), latent("fc2")] : undefined,
    groups: groupsRankedByTwo(config, { count: 1, chosen: 1 }),
  });
}

/** A block has one mixer, whose kind a config writes as a letter or as a name. */
function mixer(config: ModelConfig, module: string, kind: unknown): Part {
  switch (kind) {
    case "M":
    case "mamba":
    case "linear_attention":
      return mambaMixer(module, {
        heads: config.count("mamba_num_heads", 128),
        headWidth: config.count("mamba_head_dim", 64),
        groups: config.count(["mamba_n_groups", "n_groups"], 8),
        state: config.count("ssm_state_size", 128),
        stateKey: "ssm_state_size",
        hasBias: config.flag("use_bias", false),
        normsGroups: true,
      });
    case "*":
    case "attention":
    case "full_attention":
      return groupedAttention(config, module, {
        defaults: { keyHeads: 8, width: 128 },
        pairs: "none",
      });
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
    finalNorm: "model.norm_f",
    embedding: "model.embeddings.weight",
    head: "lm_head.weight",
    tied: false,
    blocks: layerKinds(config).map((kind, layer): Block => {
      const module = `model.layers.${layer}`;
      const part = mixer(config, `${module}.mixer`, kind);
      return { module, attention: part.heads?.module, ...soleBranch(`${module}.norm`, part) };
    }),
    storedName: (name) => name.replace(/^model\./, "backbone."),
  }),

  rename: (stored) => stored.replace(/^backbone\./, "model."),
};
