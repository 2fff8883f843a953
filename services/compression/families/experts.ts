/** Mixtures of experts, and the ways in which their routers differ. */
import { InputError } from "../errors";
import type { ModelConfig } from "./config";
import type { Axis, Linear } from "./family";
import type { MlpPart } from "./parts";

export const EXPERT_COUNT_KEYS = ["num_experts", "num_local_experts"];

export interface Mixture {
  /** The config field that counts the experts, with its aliases. */
  countKeys: readonly string[];
  defaults: { count: number; topK?: number };
  topKKeys?: readonly string[];
  /** The router's name in the mixture. Default: `gate`. */
  router?: string;
  /** Default: the config's `norm_topk_prob`, or false. */
  renormalises?: boolean;
  /** Set if it scores by a sigmoid, or adds a bias after its softmax. */
  hasOtherScores?: boolean;
  /** Default: the two of `gatedStacks`. */
  stacks?: readonly Linear[];
  /** Whether the stacks are gate and up, and then down, with no biases. Default: true. */
  isPlainlyGated?: boolean;
  /** Added to the scores that choose the experts. Its last axis is theirs. */
  choiceBias?: { tensor: string; dimension: number };
  /** Shared experts, and any other projection that every token goes through. */
  shared?: readonly Linear[];
  /** For a router that first chooses some of its groups. */
  groups?: { count: number; chosen: number; leastEach: number };
  otherAttributes?: readonly string[];
}

/** A weight with a matrix for each expert, which files hold as these pieces of each. */
export function stack(mixture: string, name: string, pieces: readonly string[]): Linear {
  const module = `${mixture}.experts`;
  return {
    module,
    weight: `${module}.${name}`,
    isStack: true,
    joins: pieces.length > 1 ? "halves" : undefined,
    storedPieces: (expert) => pieces.map((piece) => `${module}.${expert}.${piece}.weight`),
  };
}

export function gatedStacks(
  mixture: string,
  [gate, up, down] = ["gate_proj", "up_proj", "down_proj"],
): Linear[] {
  return [stack(mixture, "gate_up_proj", [gate, up]), stack(mixture, "down_proj", [down])];
}

/** The groups of DeepSeek-V3's router, which ranks each by its best two experts. */
export function groupsRankedByTwo(
  config: ModelConfig,
  defaults: { count: number; chosen: number },
): Mixture["groups"] {
  return {
    count: config.count("n_group", defaults.count),
    chosen: config.count("topk_group", defaults.chosen),
    leastEach: 2,
  };
}

export function routedExperts(config: ModelConfig, module: string, mixture: Mixture): MlpPart {
  const { countKeys, defaults, choiceBias, shared = [], isPlainlyGated = true } = mixture;
  const { groups = { count: 1, chosen: 1, leastEach: 1 }, stacks = gatedStacks(module) } = mixture;
  const count = config.count(countKeys, defaults.count);
  const { topKKeys = ["num_experts_per_tok"] } = mixture;
  const topK = config.count(topKKeys, defaults.topK);
  if (count % groups.count !== 0) {
    throw new InputError(
      `config.json has ${count} experts, which ${groups.count} groups cannot share.`,
    );
  }

  const router = `${module}.${mixture.router ?? "gate"}`;
  const expertsModule = `${module}.experts`;
  const tensors = [
    `${router}.weight`,
    ...stacks.flatMap(({ weight, bias }) => (bias ? [weight, bias] : [weight])),
  ];
  const experts: Axis = {
    members: [
      ...tensors.map((tensor) => ({ tensor, dimension: 0 })),
      ...(choiceBias ? [choiceBias] : []),
    ],
    attributes: [
      `${router}.num_experts`,
      `${expertsModule}.num_experts`,
      ...(mixture.otherAttributes ?? []),
    ],
    configKeys: countKeys,
    configuredLength: count,
    groups: groups.count,
  };
  const isSiluGated = isPlainlyGated && (config.fields.hidden_act ?? "silu") === "silu";
  return {
    linears: [...stacks, ...shared],
    mlp: {
      kind: "experts",
      module,
      experts,
      expertsModule,
      stacks,
      router: {
        module: router,
        topKKeys,
        configuredTopK: topK,
        renormalises: mixture.renormalises ?? config.flag("norm_topk_prob", false),
        choosesBySoftmax: !mixture.hasOtherScores && groups.chosen >= groups.count,
      },
      topK,
      leastKept: groups.count * Math.max(groups.leastEach, Math.ceil(topK / groups.chosen)),
      choiceBias: choiceBias?.tensor,
      siluGated: isSiluGated ? { gateUp: stacks[0], down: stacks[1] } : undefined,
    },
  };
}
