/** What the comparison runs. A row that a model's plan refuses is left out for that model. */
import type { StageSpec } from "../../services/compression/stage/method";

export interface Effort {
  steps: number;
  batch: number;
}

export interface Point {
  name: string;
  /** The group that sets the row's colour in the picture. The picture leaves the examples out. */
  kind:
    | "quantization"
    | "pruning"
    | "merging or factoring"
    | "auto"
    | "other tools"
    | "example"
    | "Espalier"
    | "llama-quantize --imatrix";
  bytes: number;
  kl: number;
  seconds?: number;
}

export type Row = Pick<Point, "name" | "kind"> & { stages: StageSpec[] };

export function methodRows(effort: Effort, sparsity: number): Row[] {
  const rowsOf = (kind: Row["kind"], rows: Record<string, StageSpec[]>): Row[] =>
    Object.entries(rows).map(([name, stages]) => ({ name, kind, stages }));
  const gptq = (bits: number): StageSpec => ({
    method: "quantize",
    bits,
    rounding: "gptq",
    symmetric: true,
  });
  const trained = (method: string, options: object): StageSpec[] => [
    { method, ...effort, ...options },
  ];
  return [
    ...rowsOf("quantization", {
      "nearest 8": [{ method: "quantize", bits: 8 }],
      "nearest 4": [{ method: "quantize", bits: 4, rounding: "nearest" }],
      "gptq 4": [gptq(4)],
      "gptq 3": [gptq(3)],
      "gptq 3, finetune": [gptq(3), ...trained("finetune", { mode: "full" })],
      "lr-qat 2": trained("lr-qat", { bits: 2, ranges: "search" }),
      "pe-qat 4/4": trained("pe-qat", { bits: 4 }),
      "reallm 2": trained("reallm", { bits: 2, rank: 4, blockSteps: 0 }),
    }),
    ...rowsOf("pruning", {
      "evo-esap": [{ method: "evo-esap", sparsity, generations: 2, population: 8 }],
      ddp: trained("ddp", { sparsity }),
      "iterative-puzzle": trained("iterative-puzzle", {
        sparsity,
        rounds: 1,
        levels: 4,
        scoreSamples: 4,
      }),
      "expert-skipping": [{ method: "expert-skipping" }],
      uniql: trained("uniql", {}),
    }),
    ...rowsOf("merging or factoring", {
      "puzzle-moe": [{ method: "puzzle-moe", sparsity }],
      "td-moe": [{ method: "td-moe", sparsity }],
      decompose: trained("decompose", { scheme: "svd", sparsity }),
    }),
  ];
}
