/** Mixtures of experts, and the ways in which their routers differ. */
import { InputError } from "../errors";
import type { ModelConfig } from "./config";
import type { Coupling, Run } from "./coupling";
import type { Axis, Linear } from "./family";
import { inputsOf, linear, outputsOf, type Part } from "./parts";

export const EXPERT_COUNT_KEYS = ["num_experts", "num_local_experts"];

export interface Mixture {
  /** The config field that counts the experts, with its aliases. */
  countKeys: readonly string[];
  defaults: { count: number; topK?: number; width: number };
  /** The config field that sets an expert's width. Default: `moe_intermediate_size`. */
  widthKey?: string;
  /** Set if that field sets the shared experts' width too. */
  sharesWidth?: boolean;
  /** The experts' attribute that holds it. Default: `intermediate_dim`. */
  widthAttribute?: string;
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
  /** The projections of the shared experts. */
  shared?: readonly Linear[];
  /** Scales what the shared experts give. Like a router, it is never rounded. */
  sharedGate?: Linear;
  /** The projections into a narrower space in which the routed experts work, and out of it. */
  latent?: readonly [into: Linear, outOf: Linear];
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

function expertChannels(
  config: ModelConfig,
  [inward, down]: readonly Linear[],
  { defaults, widthKey = "moe_intermediate_size", sharesWidth, widthAttribute }: Mixture,
): Coupling {
  const run: Run = [1, "channels"];
  const joined = { halves: [run, run], interleaved: [["channels", 2] as const] };
  return {
    module: down.module,
    members: [
      inputsOf(down, run),
      ...outputsOf(inward, ...(inward.joins ? joined[inward.joins] : [run])),
    ],
    configured: { channels: config.count(widthKey, defaults.width) },
    configKeys: sharesWidth ? {} : { channels: [widthKey] },
    attributes: ({ channels }) => ({
      [`${down.module}.${widthAttribute ?? "intermediate_dim"}`]: channels,
    }),
  };
}

export function routedExperts(config: ModelConfig, module: string, mixture: Mixture): Part {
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
  const counters = [
    `${router}.num_experts`,
    `${expertsModule}.num_experts`,
    ...(mixture.otherAttributes ?? []),
  ];
  const experts: Axis = {
    name: "experts",
    module,
    members: [
      ...tensors.map((tensor) => ({ tensor, dimension: 0 })),
      ...(choiceBias ? [choiceBias] : []),
    ].map((member) => ({ ...member, runs: [[1, "experts"]] })),
    configured: { experts: count },
    configKeys: { experts: countKeys },
    attributes: (sizes) => Object.fromEntries(counters.map((site) => [site, sizes.experts])),
    groups: groups.count,
  };
  const { latent, sharedGate } = mixture;
  const [reader, writer] = latent ?? stacks;
  const isSiluGated = isPlainlyGated && (config.fields.hidden_act ?? "silu") === "silu";
  return {
    linears: [...stacks, ...shared, ...(latent ?? [])],
    readers: [linear(router), reader, ...shared.slice(0, -1), ...(sharedGate ? [sharedGate] : [])],
    writers: [writer, ...shared.slice(-1)],
    mlp: {
      kind: "experts",
      module,
      experts,
      channels: expertChannels(config, stacks, mixture),
      down: stacks[1],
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
