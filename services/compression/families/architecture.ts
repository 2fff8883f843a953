import type { StoredProgram } from "../tensor/program";
import type { Tensor } from "../tensor/tensor";
import type { ModelConfig } from "./config";
import type { Coupling } from "./coupling";

/** A projection inside a block. Tensor and module names are those of the model in memory. */
export interface Linear {
  module: string;
  weight: string;
  bias?: string;
  /** The weight is in x out, where methods and most models have out x in. */
  transposed?: boolean;
  /** The weight has a leading axis, with one matrix for each expert. */
  isExpertTensor?: boolean;
  /** How a fused gate and up projection orders its outputs: in two halves, or interleaved. */
  joins?: "halves" | "interleaved";
  /** The weight of an earlier projection that reads the very same input. */
  sharesInputWith?: string;
  /**
   * Names an expert's matrices, if the files store each expert separately. An expert's pieces are
   * joined along their output axis.
   */
  storedPieces?: (expert: number) => string[];
}

/** A coupling of one axis, whose first member is that axis alone. */
export interface Axis extends Coupling {
  name: "channels" | "experts";
  /** The axis is split into this many groups, which must stay equal in length. Default: 1. */
  groups?: number;
}

/** How an attention module applies RoPE to its queries and keys. */
export interface Rope {
  /** RoPE pairs channel i with the one half a head further on, or with its neighbour. */
  pairs: "halves" | "neighbours";
  /** The modules that output the queries and the keys, just before RoPE. */
  sites: readonly [queries: string, keys: string];
  /** The tensor of each key channel's RoPE frequency. Only a model with reordered heads has it. */
  frequencies: string;
}

/**
 * An attention module. Its axes are `heads` and, with GQA, `keyHeads`. If the head dimension can be
 * pruned, it has `queryWidth` and `valueWidth` too, which must be equal.
 */
export interface Attention extends Coupling {
  /** The projection that reads the heads. */
  output: Linear;
  /** The value projection. It is given only if the head dimension can be pruned. */
  values?: Linear;
  rope?: Rope;
  /** What the query and key norms span. With `head`, all heads share one norm weight. */
  norm?: "head" | "all";
  /** True with attention sinks, where a query's attention weights need not add up to 1. */
  hasSinks?: boolean;
  /** The KV head of each query head. It is set once pruning has left the GQA groups unequal. */
  keyHeadOf?: readonly number[];
}

/** A Mamba-2 mixer. Its axes are `headWidth` and `state`. */
export interface Mamba extends Coupling {
  heads: number;
  /** The number of groups of heads that share B and C. */
  groups: number;
  /** The input projection gives the gate, x, B, C and each head's time step (dt), in that order. */
  input: Linear;
  output: Linear;
  /** The convolution runs over x, B and C. */
  convolution: { weight: string; bias: string };
  stepBias: string;
  /** The logarithm of each head's rate of decay. */
  logDecay: string;
}

/** The projections between one norm of the residual stream and the stream. */
export interface Branch {
  /** The norm's weight. */
  norm: string;
  /**
   * The default is RMSNorm. An `offset` norm multiplies by 1 + weight, and a `layer` norm subtracts
   * the mean.
   */
  normKind?: "offset" | "layer";
  readers: readonly Linear[];
  writers: readonly Linear[];
}

export interface DenseMlp {
  kind: "dense";
  module: string;
  channels: Axis;
  /** The projection that reads the channels. */
  down: Linear;
}

/**
 * How a router turns logits into scores. The biased kinds add the layer's `choiceBias` to choose
 * the experts, and weigh them without it. SparseMixer gives each chosen expert a weight near 1.
 */
export type RouterScores = "softmax" | "biasedSoftmax" | "biasedSigmoid" | "sparseMixer";

/** A router first chooses some groups of experts, by the sum of each one's `leastEach` best scores. */
export interface ExpertGroups {
  count: number;
  chosen: number;
  leastEach: number;
}

/** An MoE's router. It outputs logits, and each token's routing weights and chosen experts. */
export interface Router {
  module: string;
  /**
   * The config field, with its aliases, that sets top-k in every block. It is empty if top-k is
   * fixed.
   */
  topKKeys: readonly string[];
  /** True if the router outputs the chosen experts first and the logits last. */
  givesChoicesFirst: boolean;
  configuredTopK: number;
  /** Whether a token's weights have the same sum, however many it chooses. */
  renormalises: boolean;
  /**
   * Whether the router takes the top-k of a softmax, with no expert groups and no bias after it.
   */
  choosesBySoftmax: boolean;
  scores: RouterScores;
  groups: ExpertGroups;
}

export interface MixtureOfExperts {
  kind: "experts";
  module: string;
  experts: Axis;
  /** The intermediate channels of the routed experts, which all have the same number. */
  channels: Coupling;
  /** The expert tensor of the down projections, which reads the channels. */
  down: Linear;
  /** The module that takes hidden states, and each token's chosen experts and routing weights. */
  expertsModule: string;
  /** The routed experts' weights. */
  expertTensors: readonly Linear[];
  router: Router;
  /** How many experts the router chooses in this block. */
  topK: number;
  /**
   * A program that skips some chosen experts. It maps the router's `logits`, `weights` and `chosen`
   * to new ones of the same shape. A choice whose weight is zero is not computed.
   */
  rerouting?: StoredProgram;
  /** The fewest experts that the router works with. */
  leastKept: number;
  /**
   * The bias on the router's scores. Its small differences choose the experts, so it is never
   * quantized.
   */
  choiceBias?: string;
  /**
   * The experts' projections, if each is `down(silu(gate) * up)` with the gate's rows first and no
   * biases.
   */
  siluGated?: { gateUp: Linear; down: Linear };
}

export type Mlp = DenseMlp | MixtureOfExperts;

export interface Block {
  module: string;
  /** The attention module. It runs before the MLP, if there is one, and reads nothing from it. */
  attention?: string;
  /** Every projection but a router. */
  linears: readonly Linear[];
  /** A block of a state-space model, or of a hybrid, may have none. */
  mlp?: Mlp;
  heads?: Attention;
  mamba?: Mamba;
  /** Branches are absent if the family does not describe the block's norms. */
  branches?: readonly Branch[];
}

export interface Architecture {
  /** The stock transformers class. */
  className: string;
  /** The classes of transformers through which users load it. */
  autoClasses: readonly string[];
  /** The `model_type` of its language model. */
  textType: string;
  /** Without a family, the model's blocks have only `linears` and `attention`. */
  hasFamily: boolean;
  positions: number;
  /** The module that gives what the LM head reads. */
  finalNorm: string;
  embedding: string;
  /** The LM head's weight, which is the embedding again if they are tied. */
  head: string;
  hasHeadBias: boolean;
  tied: boolean;
  blocks: readonly Block[];
  /** Tensors that transformers joins along their first axis as it loads, by the name of the whole. */
  concatenations: ReadonlyMap<string, readonly string[]>;
  /** False for the tensors of a wrapper's other towers. */
  isOfLanguageModel: (name: string) => boolean;
  /** A tensor's name in files, where other tools may look for another than the one in memory. */
  storedName: (name: string) => string;
}

/** Which tensors of one `model_type` belong together. Methods ask this, and name no tensor. */
export interface Family {
  modelType: string;
  /** Counts the layers, for a config that gives no count. */
  layers?(config: ModelConfig): number;
  /** Describes a block. It may leave out projections that are never pruned. */
  block(config: ModelConfig, module: string, layer: number): Omit<Block, "module">;
}

export function routerOutputs(
  { givesChoicesFirst }: Router,
  output: Tensor,
): Record<"logits" | "weights" | "chosen", Tensor> {
  const [logits, chosen] = givesChoicesFirst ? [2, 0] : [0, 2];
  return { logits: output.item(logits), weights: output.item(1), chosen: output.item(chosen) };
}

export function axisOf(mlp: Mlp): Axis {
  return mlp.kind === "dense" ? mlp.channels : mlp.experts;
}

export function mlpsOf({ blocks }: Architecture): Mlp[] {
  return blocks.flatMap(({ mlp }) => mlp ?? []);
}

function couplingsIn({ heads, mamba, mlp }: Block): Coupling[] {
  const experts = mlp?.kind === "experts" ? mlp.experts : undefined;
  return [heads, mamba, experts, mlp?.channels].filter((one) => one !== undefined);
}

export function couplingsOf({ blocks }: Architecture): Coupling[] {
  return blocks.flatMap(couplingsIn);
}

/** What pruning can change about an attention, and shapes do not show. */
export type AttentionFacts = Pick<Attention, "pinned" | "keyHeadOf">;

export function withAttentionFacts(
  architecture: Architecture,
  byModule: ReadonlyMap<string, AttentionFacts>,
): Architecture {
  const blocks = architecture.blocks.map((block) => {
    const { heads } = block;
    const facts = heads && byModule.get(heads.module);
    return facts ? { ...block, heads: { ...heads, ...facts } } : block;
  });
  return { ...architecture, blocks };
}

export function attentionsOf({ blocks }: Architecture): Attention[] {
  return blocks.flatMap(({ heads }) => heads ?? []);
}

export function mambasOf({ blocks }: Architecture): Mamba[] {
  return blocks.flatMap(({ mamba }) => mamba ?? []);
}

export function denseMlpsOf(architecture: Architecture): DenseMlp[] {
  return mlpsOf(architecture).filter((mlp) => mlp.kind === "dense");
}

export function moeLayersOf(architecture: Architecture): MixtureOfExperts[] {
  return mlpsOf(architecture).filter((mlp) => mlp.kind === "experts");
}

/** Turns a projection's stored shape into out x in, and back again. */
export function orientedShape(shape: readonly number[], transposed = false): readonly number[] {
  return transposed ? [...shape.slice(0, -2), ...shape.slice(-2).toReversed()] : shape;
}

/** What users call a projection: its module or, where a module has several, its weight. */
export function layerName({ weight }: Linear): string {
  return weight.replace(/\.weight$/, "");
}

/** Any out x in weight, as if it were a block's projection. */
export function linearAt(weight: string): Linear {
  return { module: weight.replace(/\.weight$/, ""), weight };
}

/** The embeddings and LM head, which are vocabulary x hidden size, like an out x in matrix. */
export function embeddingsOf(architecture: Architecture): { embedding: Linear; head: Linear } {
  const head = linearAt(architecture.head);
  const bias = architecture.hasHeadBias ? `${head.module}.bias` : undefined;
  return { embedding: linearAt(architecture.embedding), head: { ...head, bias } };
}
