/** The rows of each comparison. */
import type { StageSpec } from "../../services/compression/stage/method";
import type { ModelAndText } from "../comparison";

export interface Settings extends ModelAndText {
  otherEvaluation?: string;
  searchSamples?: number;
  sparsity: number;
  criterion?: string;
  bits: number;
  steps: number;
  batch: number;
  rank: number;
  blockSteps: number;
  maxBytes?: number;
  rows?: string[];
  seed: number;
  paper?: boolean;
  out?: string;
  meanK: number;
  blocks: number[];
  details?: boolean;
}

/** Stages by the name of their row. The first row is the baseline. */
type Comparison = Record<string, StageSpec[]>;

function merging({ sparsity }: Settings): Comparison {
  const merge = (options: object = {}) => ({ method: "puzzle-moe", sparsity, ...options });
  const expertsAt = (bits: number) => ({
    method: "quantize",
    bits,
    groupSize: 128,
    overrides: [
      { pattern: "*", skip: true },
      { pattern: "experts", skip: false },
    ],
  });
  return {
    "evo-esap": [{ method: "evo-esap", sparsity }],
    "random-pairs": [merge({ pairing: "random" })],
    "searched-pairs": [merge()],
    "threshold-0": [merge({ threshold: 0 })],
    "threshold-1": [merge({ threshold: 1 })],
    "rounded-to-8": [expertsAt(8)],
    "merged-3-bits": [merge({ bits: 3 })],
    "rounded-to-3": [expertsAt(3)],
  };
}

function skipping({ meanK }: Settings): Comparison {
  const skip = (policy: string, options: object = {}) => [
    { method: "expert-skipping", meanK, policy, ...options },
  ];
  return {
    uniform: skip("uniform"),
    "uniform-rescaled": skip("uniform", { mixing: "rescale" }),
    shapes: skip("schedule", { search: "shapes" }),
    searched: skip("schedule"),
    aset: skip("aset"),
  };
}

function expertFactors({ sparsity, meanK }: Settings): Comparison {
  const factor = (options: object) => [{ method: "td-moe", sparsity, ...options }];
  return {
    "uniform-top-k": [{ method: "expert-skipping", meanK }],
    ...Object.fromEntries(
      ["none", "input", "output", "both"].map((weighting) => [weighting, factor({ weighting })]),
    ),
    "equal-budgets": factor({ budgets: "equal" }),
    "paper-ranks": factor({ rankRule: "paper" }),
    "paper-ranks-compressed": factor({ rankRule: "paper", expertAxis: "compress" }),
    "puzzle-moe": [{ method: "puzzle-moe", sparsity }],
  };
}

function decompositions({ bits, blocks, steps, batch }: Settings): Comparison {
  // What codes and a 16-bit scale for each 32 of them remove of 16-bit weights.
  const sparsity = 1 - (bits + 0.5) / 16;
  const factor = (options: object) => [
    { method: "decompose", blocks, steps: 0, batch, ...options },
  ];
  const inBlocks = blocks.map((block) => ({ pattern: String(block), skip: false }));
  return {
    rounded: [{ method: "quantize", bits, overrides: [{ pattern: "*", skip: true }, ...inBlocks] }],
    svd: factor({ scheme: "svd", sparsity }),
    tt: factor({ scheme: "tt", targets: "all", sparsity }),
    "tucker-tt": factor({ scheme: "tucker-tt", sparsity }),
    "svd-repaired": factor({ scheme: "svd", sparsity, steps }),
    "paper-tucker": factor({ scheme: "tucker" }),
    "paper-tt": factor({ scheme: "tt" }),
    "paper-both": factor({ scheme: "tucker-tt", sensitivity: true }),
    "paper-both-repaired": factor({ scheme: "tucker-tt", steps }),
    "paper-both-repaired-ce": factor({ scheme: "tucker-tt", steps, loss: "ce" }),
  };
}

function channels({ sparsity, steps, batch }: Settings): Comparison {
  const cut = (method: string, options: object = {}) => [
    { method, sparsity, steps, batch, ...options },
  ];
  return {
    "one-shot": cut("ddp", { steps: 0 }),
    ddp: cut("ddp"),
    "ddp-by-layer": cut("ddp", { budget: "layer" }),
    "puzzle-untrained": cut("iterative-puzzle", { steps: 0 }),
    "puzzle-greedy-untrained": cut("iterative-puzzle", { steps: 0, ranking: "greedy" }),
    "uniform-one-round": cut("iterative-puzzle", { search: "uniform", rounds: 1 }),
    "puzzle-three-rounds": cut("iterative-puzzle", { rounds: 3 }),
    "iterative-puzzle": cut("iterative-puzzle"),
  };
}

function rates({ bits, steps, batch }: Settings): Comparison {
  const prepare = (options: object) => [{ method: "uniql", bits, steps: 0, batch, ...options }];
  return {
    unsorted: prepare({ sort: false }),
    "sorted-by-leverage": prepare({ ranking: "leverage" }),
    sorted: prepare({}),
    tuned: prepare({ steps }),
  };
}

export function comparisons(settings: Settings): Record<string, Comparison> {
  const { sparsity, criterion, bits, steps, batch, rank } = settings;
  const prune = (search: string) => ({ method: "evo-esap", sparsity, criterion, search });
  const rtn = (symmetric: boolean) => ({ method: "quantize", bits, symmetric });
  const trained = (method: string, options: object = {}) => ({
    method,
    bits,
    steps,
    batch,
    ...options,
  });
  const tune = (length: number) => trained("lr-qat", { steps: length });
  const gptq = { ...rtn(true), rounding: "gptq" };
  const reallm = (options: object) => trained("reallm", { rank, ...options });
  return {
    pruning: {
      uniform: [prune("uniform")],
      "fast-search": [prune("fast")],
      ...(settings.paper && { "paper-search": [prune("paper")] }),
    },
    quantization: {
      "min-max": [rtn(true)],
      "min-max-asymmetric": [rtn(false)],
      "searched-ranges": [tune(0)],
      gptq: [gptq],
      "gptq+finetune": [gptq, { method: "finetune", mode: "full", steps, batch }],
      "gptq+lora": [gptq, { method: "finetune", rank, steps, batch }],
      "lr-qat": [tune(steps)],
      "lr-qat-from-nearest": [{ ...tune(steps), start: "nearest" }],
      "lr-qat-by-block": [{ ...tune(steps), scope: "block" }],
    },
    formats: {
      "min-max": [rtn(true)],
      gptq: [gptq],
      nvfp4: [{ method: "quantize", format: "nvfp4" }],
      "nvfp4-gptq": [{ method: "quantize", format: "nvfp4", rounding: "gptq" }],
      fp8: [{ method: "quantize", format: "fp8" }],
      ...(settings.maxBytes && { "searched-widths": [{ ...gptq, maxBytes: settings.maxBytes }] }),
    },
    activations: {
      "pe-qat-untrained": [trained("pe-qat", { steps: 0 })],
      "pe-qat": [trained("pe-qat")],
      "lr-qat-8-8": [trained("lr-qat", { activationBits: 8 })],
      "lr-qat-8-4": [trained("lr-qat", { activationBits: 8, kvBits: 4 })],
      "lr-qat-4-4": [trained("lr-qat", { activationBits: 4 })],
    },
    residuals: {
      "min-max": [rtn(true)],
      "reallm-untuned": [reallm({ steps: 0 })],
      "reallm-by-block": [reallm({ steps: 0, blockSteps: settings.blockSteps })],
      reallm: [reallm({ blockSteps: settings.blockSteps })],
      "lr-qat": [tune(steps)],
      "lr-qat-one-bit-more": [{ ...tune(steps), bits: bits + 1 }],
    },
    merging: merging(settings),
    skipping: skipping(settings),
    "expert-factors": expertFactors(settings),
    decompositions: decompositions(settings),
    channels: channels(settings),
    rates: rates(settings),
    both: {
      "uniform+min-max": [prune("uniform"), rtn(true)],
      "uniform+min-max-asymmetric": [prune("uniform"), rtn(false)],
      "fast-search+min-max": [prune("fast"), rtn(true)],
      "fast-search+lr-qat": [prune("fast"), { ...tune(steps), start: "nearest" }],
    },
  };
}
