/** MoE layers, and the ways in which their routers differ. */
import { InputError } from "../errors";
import type { Axis, ExpertGroups, Linear, RouterScores } from "./architecture";
import type { ModelConfig } from "./config";
import type { Coupling } from "./coupling";
import { expertTensorIn } from "./derived-block";
import { channelOutputsOf, CHANNELS, inputsOf, linear, type Part } from "./parts";

/** A config class has one of these fields, and may accept the others as aliases. */
const COUNT_KEYS = ["num_local_experts", "num_experts", "n_routed_experts"];

export interface MoeStyle {
  /** The config field that sets an expert's width. Default: `moe_intermediate_size`. */
  widthKey?: string;
  /** True if that field sets the shared experts' width too. */
  sharesWidth?: boolean;
  /** The attribute of the experts module that holds the width. Default: `intermediate_dim`. */
  widthAttribute?: string;
  /** The router's top-k, if it ignores the config. */
  fixedTopK?: number;
  givesChoicesFirst?: boolean;
  /** The router's name in the MoE layer. Default: `gate`. */
  router?: string;
  /** Default: the config's `norm_topk_prob`, or false. */
  renormalises?: boolean;
  /** Default: `softmax`. */
  scores?: RouterScores;
  /** Whether the expert tensors are gate and up, and then down, with no biases. Default: true. */
  isPlainlyGated?: boolean;
  /** A bias on the scores that choose the experts. Its last axis is the experts. */
  choiceBias?: { tensor: string; dimension: number };
  /** The projections of the shared experts. */
  shared?: readonly Linear[];
  /** The gate that scales the shared experts' output. Like a router, it is never quantized. */
  sharedGate?: Linear;
  /** The projections into a narrower space in which the routed experts work, and out of it. */
  latent?: readonly [into: Linear, outOf: Linear];
  /** The expert groups of a router that first chooses some groups. */
  groups?: ExpertGroups;
  otherAttributes?: readonly string[];
}

/** The groups of DeepSeek-V3's router, which ranks each by its best two experts. */
export function groupsRankedByTwo(config: ModelConfig): ExpertGroups {
  return { count: config.count("n_group"), chosen: config.count("topk_group"), leastEach: 2 };
}

/** Returns the expert tensor that outputs the channels, and then the one that reads them. */
function expertTensorsOf({ type }: ModelConfig, moeModule: string): Linear[] {
  const block = moeModule.slice(0, moeModule.lastIndexOf("."));
  return Object.keys(type.inBlock.stacks).map((name) => expertTensorIn(type, block, name));
}

function expertChannels(
  config: ModelConfig,
  [inward, down]: readonly Linear[],
  { widthKey = "moe_intermediate_size", sharesWidth, widthAttribute }: MoeStyle,
): Coupling {
  return {
    module: down.module,
    members: [inputsOf(down, CHANNELS), ...channelOutputsOf(inward)],
    configured: { channels: config.count(widthKey) },
    configKeys: sharesWidth ? {} : { channels: [widthKey] },
    attributes: ({ channels }) => ({
      [`${down.module}.${widthAttribute ?? "intermediate_dim"}`]: channels,
    }),
  };
}

export function routedExperts(config: ModelConfig, module: string, style: MoeStyle = {}): Part {
  const { choiceBias, shared = [], isPlainlyGated = true, fixedTopK } = style;
  const { groups = { count: 1, chosen: 1, leastEach: 1 }, scores = "softmax" } = style;
  const expertTensors = expertTensorsOf(config, module);
  const countKey = COUNT_KEYS.find((key) => config.value(key) !== undefined) ?? COUNT_KEYS[0];
  const count = config.count(countKey);
  const topK = fixedTopK ?? config.count("num_experts_per_tok");
  if (count % groups.count !== 0) {
    throw new InputError(
      `config.json has ${count} experts, which ${groups.count} groups cannot share.`,
    );
  }

  const router = `${module}.${style.router ?? "gate"}`;
  const expertsModule = `${module}.experts`;
  const tensors = [
    `${router}.weight`,
    ...expertTensors.flatMap(({ weight, bias }) => (bias ? [weight, bias] : [weight])),
  ];
  const counters = [
    `${router}.num_experts`,
    `${expertsModule}.num_experts`,
    ...(style.otherAttributes ?? []),
  ];
  const experts: Axis = {
    name: "experts",
    module,
    members: [
      ...tensors.map((tensor) => ({ tensor, dimension: 0 })),
      ...(choiceBias ? [choiceBias] : []),
    ].map((member) => ({ ...member, runs: [[1, "experts"]] })),
    configured: { experts: count },
    configKeys: { experts: config.aliasesOf(countKey) },
    attributes: (sizes) => Object.fromEntries(counters.map((site) => [site, sizes.experts])),
    groups: groups.count,
  };
  const { latent, sharedGate } = style;
  const [reader, writer] = latent ?? expertTensors;
  const isSiluGated = isPlainlyGated && (config.fields.hidden_act ?? "silu") === "silu";
  return {
    linears: [...expertTensors, ...shared, ...(latent ?? [])],
    readers: [linear(router), reader, ...shared.slice(0, -1), ...(sharedGate ? [sharedGate] : [])],
    writers: [writer, ...shared.slice(-1)],
    mlp: {
      kind: "experts",
      module,
      experts,
      channels: expertChannels(config, expertTensors, style),
      down: expertTensors[1],
      expertsModule,
      expertTensors,
      router: {
        module: router,
        topKKeys: fixedTopK ? [] : config.aliasesOf("num_experts_per_tok"),
        givesChoicesFirst: style.givesChoicesFirst ?? false,
        configuredTopK: topK,
        renormalises: style.renormalises ?? config.flag("norm_topk_prob"),
        choosesBySoftmax: scores === "softmax" && groups.chosen >= groups.count,
        scores,
        groups,
      },
      topK,
      leastKept: groups.count * Math.max(groups.leastEach, Math.ceil(topK / groups.chosen)),
      choiceBias: choiceBias?.tensor,
      siluGated: isSiluGated ? { gateUp: expertTensors[0], down: expertTensors[1] } : undefined,
    },
  };
}
