import type { Architecture } from "../families/architecture";
import { Progress } from "../progress";
import { chunkSpans, type Rows } from "../tensor/chunks";
import type { Batch } from "../tensor/generated/sidecar";
import type { Observer, Overlay } from "../tensor/overlay";
import { compile } from "../tensor/program";
import { type Sample, tokensIn } from "../tensor/sample";
import { HeldTensor, type Session } from "../tensor/session";
import { Tensor } from "../tensor/tensor";

export interface WeightSource {
  name: string;
  shape: readonly number[];
  rows: Rows;
  /**
   * True if the weight stays in memory. Otherwise it is dropped when another block's weight is
   * read.
   */
  stays: boolean;
}

export interface Opening {
  /** Keeps encoded weights packed in memory. Otherwise they are decoded once. */
  keepPacked?: boolean;
  /** If sources are given, each weight is read when it is first used. */
  weights?: WeightSource[];
  /** Layer-wise offloading runs many batches through one block at a time. It needs `weights`. */
  isOffloaded?: boolean;
  /** The ranks shard the `weights` that do not stay, while the model trains. */
  isSharded?: boolean;
  /** Runs every block, and refuses a model that is not built as the methods assume. */
  checksAssumptions?: boolean;
  /**
   * The 16-bit dtype of all the weights, in which the matrices stay. The model then cannot be
   * trained.
   */
  halfType?: "F16" | "BF16";
  /** One of the checkpoint's prepared pruning rates, to prune the model to as it loads. */
  pruningRate?: number;
}

interface Observing {
  overlays?: Overlay[];
  progress?: Progress;
  /**
   * Losses of each scored token, for the observers that take gradients. They rule out overlays.
   */
  losses?: Tensor[];
}

/** A checkpoint that is open in the sidecar, in its stock transformers class. */
export class Model {
  private constructor(
    private readonly session: Session,
    readonly handle: string,
    readonly hiddenSize: number,
    /**
     * The names of the trainable parameters, as opposed to buffers. A tied weight is named once.
     */
    readonly parameterNames: readonly string[],
    readonly bufferNames: readonly string[],
  ) {}

  static async open(
    session: Session,
    folder: string,
    architecture: Architecture,
    opening: Opening = {},
  ): Promise<Model> {
    const { keepPacked = false, weights = [], halfType, pruningRate = 0 } = opening;
    const { handle, hiddenSize, parameters, buffers } = await session.call("openModel", {
      scope: session.scope,
      folder,
      architecture: architecture.className,
      blocks: architecture.blocks.map(({ module, attention, mlp, linears }) => ({
        module,
        firstHalf: attention ?? "",
        secondHalf: mlp?.module ?? "",
        projections: linears.map((linear) => linear.module),
      })),
      isOffloaded: opening.isOffloaded ?? false,
      isSharded: opening.isSharded ?? false,
      spareBytes: session.settings.spareBytes ?? 0,
      hostBytes: session.isSharded ? 0 : (session.settings.hostBytes ?? 0),
      checksAssumptions: opening.checksAssumptions ?? false,
      keepPacked,
      pruningRate,
      halfType: halfType ?? "",
      weights: weights.map(({ name, shape, rows, stays }) => {
        const writes = chunkSpans(shape).map(
          ({ start, count }) => new Tensor("write", [rows(start, count), start]),
        );
        return { name, shape: [...shape], program: compile(writes), stays };
      }),
    });
    return new Model(session, handle, hiddenSize, parameters, buffers);
  }

  /** The same model, whose measurements last only as long as this inner session. */
  in(session: Session): Model {
    return new Model(session, this.handle, this.hiddenSize, this.parameterNames, this.bufferNames);
  }

  /** A weight as loaded, or a part of a packed one, whatever overlay stands in for it. */
  parameter(name: string): Tensor {
    return new Tensor("parameter", [this.handle, name]);
  }

  /** Runs the samples through the model, up to its LM head. Returns what each observer measured. */
  async observe(
    samples: readonly Sample[],
    observers: Observer[],
    { overlays = [], progress = new Progress(), losses }: Observing = {},
  ): Promise<HeldTensor[]> {
    const batches = this.session.batches(samples);
    const request = {
      scope: this.session.scope,
      model: this.handle,
      batches,
      observers,
      overlays,
      losses: losses && compile(losses),
    };
    let handles: string[] = [];
    let counted = 0;
    for await (const response of this.session.stream("observe", request)) {
      progress.report(response.progress);
      this.session.count("tokens", tokensIn(batches.slice(counted, response.batchesDone)));
      counted = response.batchesDone;
      handles = response.handles;
    }
    return handles.map((handle) => new HeldTensor(handle));
  }
}

export async function openSequentialPass(
  session: Session,
  model: Model,
  batches: Batch[],
): Promise<string> {
  const request = { scope: session.scope, model: model.handle, batches };
  return (await session.call("openWalk", request)).handle;
}
