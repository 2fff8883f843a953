import { randomUUID } from "node:crypto";
import { join } from "node:path";
import { range } from "../numbers";
import {
  type Batch,
  ComputeRequest_Delivery as Delivery,
  type ComputeResponse,
  type DescribeResponse,
  type HostTensor,
  type ReleaseResponse,
} from "./generated/sidecar";
import { compile } from "./program";
import { type Sample, toBatches } from "./sample";
import { type CallOptions, type Sidecar, SidecarLostError } from "./sidecar";
import { Tensor } from "./tensor";

type Each<Tensors extends readonly Tensor[], Result> = { [Index in keyof Tensors]: Result };

/** A tensor that lives in the sidecar until its session ends. */
export class HeldTensor extends Tensor {
  constructor(readonly handle: string) {
    super("handle", [handle]);
  }
}

/** What a session and those inside it cost, and the sidecar that they ran on. */
export type Usage = ReleaseResponse & { description: DescribeResponse };

export interface SessionSettings {
  tokensPerBatch?: number;
  /** Whether models are offloaded: the blocks that the device has no room for are read as they run. */
  isOffloaded?: boolean;
  /** The device's room for an offloaded model's hidden states, and for more than one block. */
  spareBytes?: number;
  /** The device's room for working on more at once than was planned. */
  workBytes?: number;
  /** The host memory beside a GPU that weights may take. */
  hostBytes?: number;
  /** Has the ranks shard an offloaded model in training. Frozen tensors are kept in this folder. */
  shardFolder?: string;
  /** The step has run out of memory before, so it should trade time for memory. */
  isShortOfMemory?: boolean;
  /** Is called as work is done. A token counts once for each candidate that reads it. */
  onWork?: (kind: "tokens" | "candidates", count: number) => void;
}

/** A stretch of work in the sidecar. Everything that it leaves there is freed when it ends. */
export class Session {
  readonly scope = randomUUID();
  readonly call: Sidecar["call"];
  readonly stream: Sidecar["stream"];
  private readonly options: CallOptions;

  private constructor(
    private readonly sidecar: Sidecar,
    readonly description: DescribeResponse,
    options: CallOptions,
    readonly settings: SessionSettings,
    /** The session that this one is inside. */
    readonly outer?: Session,
  ) {
    this.options = { account: this.scope, instance: description.instance, ...options };
    this.call = (name, request) => sidecar.call(name, request, this.options);
    this.stream = (name, request) => sidecar.stream(name, request, this.options);
  }

  static async run<T>(
    sidecar: Sidecar,
    signal: AbortSignal | undefined,
    work: (session: Session) => Promise<T>,
    onUsage?: (usage: Usage) => void,
    settings: SessionSettings = {},
  ): Promise<T> {
    return (await Session.open(sidecar, signal, settings)).during(work, onUsage);
  }

  /** Opens a session that lasts until it is closed. */
  static async open(
    sidecar: Sidecar,
    signal?: AbortSignal,
    settings: SessionSettings = {},
  ): Promise<Session> {
    const description = await sidecar.call("describe", {}, { signal });
    return new Session(sidecar, description, { signal }, settings);
  }

  /** Opens an inner session, which can use this session's values and lasts until it is closed. */
  inner(alsoStoppedBy?: AbortSignal): Session {
    const signals = [this.options.signal, alsoStoppedBy].filter((one) => one !== undefined);
    const options = {
      ...this.options,
      signal: alsoStoppedBy ? AbortSignal.any(signals) : this.options.signal,
    };
    return new Session(this.sidecar, this.description, options, this.settings, this);
  }

  /** Runs work in an inner session, whose values are freed when the work ends. */
  nested<T>(work: (session: Session) => Promise<T>): Promise<T> {
    return this.inner().during(work);
  }

  private async during<T>(
    work: (session: Session) => Promise<T>,
    onUsage?: (usage: Usage) => void,
  ): Promise<T> {
    try {
      return await work(this);
    } finally {
      await this.close(onUsage);
    }
  }

  async close(onUsage?: (usage: Usage) => void): Promise<void> {
    // The call takes no signal, because a cancelled session must be freed too.
    await this.sidecar.call("release", { scope: this.scope, everything: false }).then(
      (usage) => onUsage?.({ ...usage, description: this.description }),
      (error: unknown) => {
        if (!(error instanceof SidecarLostError)) throw error;
      },
    );
  }

  get isOffloaded(): boolean {
    return this.settings.isOffloaded ?? false;
  }

  get isSharded(): boolean {
    return this.settings.shardFolder !== undefined;
  }

  /** In a group, the batches are made smaller until each rank gets as many, if the samples allow. */
  batches(samples: readonly Sample[]): Batch[] {
    const [{ tokensPerBatch }, { ranks }] = [this.settings, this.description];
    const batches = toBatches(samples, tokensPerBatch);
    if (batches.length % ranks === 0) return batches;
    const wanted = ranks * Math.ceil(batches.length / ranks);
    return toBatches(samples, tokensPerBatch, Math.ceil(samples.length / wanted));
  }

  count(kind: "tokens" | "candidates", count: number): void {
    this.settings.onWork?.(kind, count);
  }

  /** Evaluates tensors and brings their values here, so the results should be small. */
  async fetch<const T extends readonly Tensor[]>(tensors: T): Promise<Each<T, HostTensor>> {
    return (await this.compute(tensors, Delivery.FETCH)).tensors as Each<T, HostTensor>;
  }

  /** Fetches one tensor's values, in row-major order. */
  async values(tensor: Tensor): Promise<number[]> {
    const [{ values }] = await this.fetch([tensor]);
    return values;
  }

  /** Fetches one matrix's values, row by row. */
  async rows(matrix: Tensor): Promise<number[][]> {
    const [{ shape, values }] = await this.fetch([matrix]);
    return range(shape[0]).map((row) => values.slice(row * shape[1], (row + 1) * shape[1]));
  }

  async shapes(tensors: readonly Tensor[]): Promise<number[][]> {
    const shapes = await this.fetch(tensors.map((tensor) => new Tensor("shape", [tensor])));
    return shapes.map(({ values }) => values);
  }

  /** Evaluates tensors once, for use in later expressions. */
  keep<const T extends readonly Tensor[]>(tensors: T): Promise<Each<T, HeldTensor>> {
    return this.hold(tensors, Delivery.KEEP);
  }

  /** Does what `keep` does, for a large tensor that training only reads, and that ranks may shard. */
  async freeze(tensor: Tensor): Promise<Tensor> {
    const { shardFolder } = this.settings;
    if (!shardFolder) return (await this.keep([tensor]))[0];
    const path = join(shardFolder, randomUUID());
    await this.fetch([new Tensor("freeze", [tensor, path])]);
    return new Tensor("frozen", [path]);
  }

  /** Does what `keep` does, for tensors that have names. */
  async keepNamed(named: Readonly<Record<string, Tensor>>): Promise<Record<string, HeldTensor>> {
    const held = await this.keep(Object.values(named));
    return Object.fromEntries(Object.keys(named).map((name, at) => [name, held[at]]));
  }

  /** Makes tensors that training can change, with these starting values. */
  trainable<const T extends readonly Tensor[]>(tensors: T): Promise<Each<T, HeldTensor>> {
    return this.hold(tensors, Delivery.TRAINABLE);
  }

  /** Gives held tensors new values, in place, for the programs that read them. */
  async assign(changes: readonly (readonly [HeldTensor, Tensor])[]): Promise<void> {
    await this.fetch(changes.map((operands) => new Tensor("assign", operands)));
  }

  /** Puts each tensor's bytes at an offset of an existing file, as soon as it is computed. */
  async write(path: string, placed: readonly (readonly [Tensor, number])[]): Promise<void> {
    const writes = placed.map((operands) => new Tensor("write", operands));
    await this.call("save", { path, program: compile(writes) });
  }

  private async hold<T extends readonly Tensor[]>(
    tensors: T,
    delivery: Delivery,
  ): Promise<Each<T, HeldTensor>> {
    const { handles } = await this.compute(tensors, delivery);
    return handles.map((handle) => new HeldTensor(handle)) as Each<T, HeldTensor>;
  }

  private compute(tensors: readonly Tensor[], delivery: Delivery): Promise<ComputeResponse> {
    return this.call("compute", { scope: this.scope, program: compile(tensors), delivery });
  }
}
