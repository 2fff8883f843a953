import { InputError } from "../errors";
import type { Family, Linear } from "./architecture";
import { groupedAttention } from "./attention";
import type { ModelConfig } from "./config";
import { groupsRankedByTwo, routedExperts } from "./experts";
import { mambaMixer } from "./mamba";
import { denseMlp, linear, mlpLinears, type Part, soleBranch } from "./parts";

function moeLayer(config: ModelConfig, module: string): Part {
  const hasBias = config.flag("mlp_bias");
  const latent = (name: string): Linear => linear(`${module}.${name}_latent_proj`, hasBias);
  return routedExperts(config, module, {
    isPlainlyGated: false,
    scores: "biasedSigmoid",
    choiceBias: { tensor: `${module}.gate.e_score_correction_bias`, dimension: 0 },
    shared: mlpLinears(`${module}.shared_experts`, hasBias, false),
    latent: config.fields.moe_latent_size ? [latent("fc1"), latent("fc2")] : undefined,
    groups: groupsRankedByTwo(config),
  });
}

/** A block has one mixer, whose kind a config writes as a letter or as a name. */
function mixer(config: ModelConfig, module: string, kind: unknown): Part {
  switch (kind) {
    case "M":
    case "mamba":
    case "linear_attention":
      return mambaMixer(module, {
        heads: config.count("mamba_num_heads"),
        headWidth: config.count("mamba_head_dim"),
        groups: config.count("mamba_n_groups", config.count("n_groups")),
        state: config.count("ssm_state_size"),
        stateKey: "ssm_state_size",
        hasBias: config.flag("use_bias"),
        normsGroups: true,
      });
    case "*":
    case "attention":
    case "full_attention":
      return groupedAttention(config, module, {
        pairs: "none",
      });
    case "-":
    case "mlp":
      return denseMlp(config, module, config.flag("mlp_bias"), false);
    case "E":
    case "moe":
      return moeLayer(config, module);
    default:
      throw new InputError(`config.json has a layer of the unknown kind ${JSON.stringify(kind)}.`);
  }
}

function layerKinds(config: ModelConfig): readonly unknown[] {
  const { hybrid_override_pattern: pattern = "ME*-" } = config.fields;
  const listed = config.list("layers_block_type");
  return listed.length > 0 ? listed : [...String(pattern)];
}

export const nemotronH: Family = {
  modelType: "nemotron_h",
  layers: (config) => layerKinds(config).length,
  block(config, module, layer) {
    const part = mixer(config, `${module}.mixer`, layerKinds(config)[layer]);
    return { attention: part.heads?.module, ...soleBranch(`${module}.norm`, part) };
  },
};
