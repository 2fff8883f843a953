import type { Checkpoint } from "../checkpoint/checkpoint";
import type { Fingerprint } from "../evaluate/fingerprint";
import type { Layout } from "../model/layout";
import type { Progress } from "../progress";
import type { Folder } from "../sources/folder";
import type { Session } from "../tensor/session";

/** A way to write a result for another tool. An export never requantizes a weight. */
export interface ExportFormat {
  /**
   * The version is part of the cache key: raise it when the same checkpoint would give other files.
   */
  version: number;
  /** True if `write` uses `base`. */
  namesItsBase?: boolean;
  /** True if the export has no tokenizer files, since its weight file describes the tokenizer. */
  embedsTokenizer?: boolean;
  /**
   * True if the runtime can quantize activations and route each layer in its own way, so that
   * `refusal` judges those.
   */
  runsChanges?: boolean;
  /** Whether the format holds the unequal layers that searches may leave in this model. */
  holds?(unevenness: Unevenness, layout: Layout): boolean;
  /** Says why the format cannot hold this very layout, and what to change. */
  refusal(
    layout: Layout,
    files: Folder,
    serving?: Serving,
  ): Promise<string | undefined> | string | undefined;
  /** Predicts the size of the export's weight files, and gives any warnings. */
  plan(layout: Layout, files: Folder, serving?: Serving): Promise<ExportPlan> | ExportPlan;
  /** What the commands that load the export depend on. */
  loading?(layout: Layout): Loading;
  write(
    session: Session,
    checkpoint: Checkpoint,
    target: string,
    progress: Progress,
    base?: AdapterBase,
  ): Promise<void>;
  /** Warns of the ways in which the runtime will not follow the evaluated model. */
  review?(session: Session, checkpoint: Checkpoint, written: Written): Promise<string[]>;
}

/** How a result's layers may differ from each other, as `StagePlan` says for one stage. */
export interface Unevenness {
  onlyWidthsDiffer?: boolean;
  widthStep?: number;
}

export interface Serving extends Pick<Unevenness, "widthStep"> {
  /** The number of GPUs that share each layer. */
  tensorParallel?: number;
}

export interface Loading {
  /** True if vLLM needs Espalier's plugin to build the layers. */
  needsPlugin?: boolean;
  /** The largest rank of the export's adapters, if vLLM can serve them. */
  loraRank?: number;
}

export interface PlannedKernels {
  scheme: string;
  /** How many weight tensors have the scheme and get these kernels. */
  weights: number;
  /** vLLM's kernel on each kind of GPU. */
  byGpu: Record<string, string>;
}

export interface Written {
  path: string;
  /** The evaluated model's logits. */
  fingerprint: Fingerprint;
}

/** The model that a result's adapters lie on. */
export interface AdapterBase {
  /** True if that is not the recipe's model, so that the export must bring it. */
  isShipped?: boolean;
  /** The hub's repository and commit, if the model is from there. */
  repository?: string;
  revision?: string;
}

export interface ExportPlan {
  bytes: number;
  warnings: string[];
  /** True if the runtime may lack a kernel for some bit width, or stores it in a larger one. */
  hasUnsupportedBits?: boolean;
  kernels?: PlannedKernels[];
}
