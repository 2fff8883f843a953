/** What `auto` may try. Only this folder names methods, and a method that is not here is never tried. */
import type { Layout } from "../../model/layout";
import type { Runtime } from "../options";
import { type Candidates, type Role, sparsities } from "./candidates";
import { forLlamaCpp } from "./llama-cpp";
import { quantizeCandidates } from "./quantize";
import { forVllm } from "./vllm";

const BATCH = { batch: 4 };
const UNIFORM = { search: "uniform" };

const REDUCING: Candidates[] = [
  { method: "puzzle-moe", options: sparsities(), proxy: { pairing: "random" } },
  {
    method: "iterative-puzzle",
    options: sparsities({ search: "program", rounds: 1, ...BATCH }),
    proxy: UNIFORM,
    trains: true,
  },
  { method: "td-moe", options: sparsities() },
  {
    method: "iterative-puzzle",
    options: sparsities({ ...UNIFORM, rounds: 1, ...BATCH }),
    proxy: UNIFORM,
    trains: true,
  },
  { method: "evo-esap", options: sparsities(), proxy: UNIFORM },
  { method: "ddp", options: sparsities(BATCH), trains: true },
  { method: "evo-esap", options: sparsities(UNIFORM) },
];

const TRAINED_QUANTIZING: Candidates[] = [
  {
    method: "lr-qat",
    options: [8, 6, 5, 4, 3, 2].map((bits) => ({
      bits,
      symmetric: false,
      ...BATCH,
    })),
    proxy: { start: "nearest", ranges: "search" },
    trains: true,
  },
  {
    method: "reallm",
    options: [3, 2].map((bits) => ({ bits, ...BATCH })),
    proxy: { blockSteps: 0 },
    trains: true,
    isSlow: true,
  },
];

const RECOVERING: Candidates[] = [
  { method: "finetune", options: [{ mode: "full", loss: "kl", ...BATCH }], trains: true },
];

/** Whether the first pipeline that fits is known to be the best, unless it loses much. */
export function hasKnownLeader(runtime: Runtime): boolean {
  return runtime === "llama.cpp";
}

/** Gives the candidates for a stage with this role and input, the likeliest to win first. */
export function searchSpace(
  role: Role,
  input: Layout,
  maxBytes: number,
  { runtime, tensorParallel }: { runtime: Runtime; tensorParallel?: number },
): Candidates[] {
  if (runtime === "llama.cpp") return forLlamaCpp(role, maxBytes);
  if (role === "recovers") return RECOVERING;
  if (runtime === "vllm") return forVllm(role, input, maxBytes, tensorParallel);
  if (role === "reduces") return REDUCING;
  return [...quantizeCandidates(input, maxBytes), ...TRAINED_QUANTIZING];
}
