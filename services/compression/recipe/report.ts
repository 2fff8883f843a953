import type { DataRole } from "../data/roles";
import type { Evaluation, Intervals } from "../evaluate/evaluate";
import type { Fingerprint } from "../evaluate/fingerprint";
import type { Performance } from "../evaluate/performance";
import type { StreamShift } from "../evaluate/residual-stream";
import type { TaskReport } from "../evaluate/tasks/task-report";
import type { Loading } from "../exports/format";
import type { ExportName } from "../exports/names";
import type { Plan, Size } from "../recipe/plan-recipe";

export const REPORT_FORMAT = 1;

export interface StageReport {
  method: string;
  /** What the stage did, in its method's words. Reports of earlier releases lack it. */
  summary?: string;
  seconds: number;
  cached: boolean;
  details: Record<string, unknown>;
  /** Ids of what the stage stored, by kind. */
  artifacts: Record<string, string>;
}

export interface RoleReport {
  samples: number;
  tokens: number;
  /** The tokens whose prediction counts, which prompts do not. Reports of earlier releases lack it. */
  scoredTokens?: number;
  /** How many samples were left out because the evaluation or a task has the same text. */
  overlapping?: number;
  /** How many samples each source of a mix gave. */
  mix?: number[];
  /** The id of the artifact that holds the text, if the original model generated it. */
  selfGenerated?: string;
}

export type DataReport = Partial<Record<DataRole, RoleReport>>;

export interface ExportReport extends Loading {
  format: ExportName;
  /** The id of an artifact with its files alone. */
  artifact: string;
  /** The size of the export's weight files. */
  bytes: number;
  /** The folder inside the export that holds the model which its adapters lie on, if it brings one. */
  base?: string;
  /** The number of files of a GGUF export that is split. */
  splits?: number;
}

export interface Verdict {
  /** How the result missed its floor or a stage's target, which fails its job. */
  failure?: string;
  /** Heavy damage fails no job by itself. */
  damage?: string;
}

export interface ResidentSize {
  /** The size of the weights after `from_pretrained`. Reports of earlier releases lack it. */
  residentBytes?: number;
}

/** The contents of report.json. */
export interface Report {
  format: typeof REPORT_FORMAT;
  parent: Plan["parent"] & ResidentSize & { perplexity: number };
  result: Size &
    ResidentSize &
    Pick<Evaluation, "perplexity" | "kl" | "esap" | "top1"> & {
      /** The size without the base model, if the result is a delta or has adapters. */
      ownBytes: number;
      /** The compression ratio: the original model's size at 16 bits, over `bytes`. */
      ratio: number;
    };
  stages: StageReport[];
  data: DataReport;
  /** Reports that an earlier release stored lack this and the next five. */
  verdict?: Verdict;
  intervals?: Intervals;
  residualStream?: StreamShift[];
  tasks?: TaskReport[];
  exports?: ExportReport[];
  performance?: Performance;
  fingerprint: Fingerprint;
  warnings: string[];
}
