import { codecOf, gridOf } from "../encodings";
import type { Codec } from "../encodings/codec";
import { type Entry, partName } from "../encodings/encoding";
import type { Grid } from "../encodings/grid";
import { InputError } from "../errors";
import {
  type Architecture,
  type AttentionFacts,
  type Axis,
  type Linear,
  linearAt,
  orientedShape,
  withAttentionFacts,
} from "../families/architecture";
import { withUntiedHead } from "../families/config";
import { type Coupling, lengthAt, type Member, type Sizes } from "../families/coupling";
import { product, sum } from "../numbers";
import type { TensorType } from "../tensor/dtype";
import type { StoredProgram } from "../tensor/program";

/** A change to activations that is part of the model. See `ActivationHook` for its sites. */
export interface StoredActivationHook {
  /** The name of the activation format that the program computes, if it is one that runtimes know. */
  format?: string;
  /** Each part is also a plain entry of the layout, under its `partName`. */
  parts: Readonly<Record<string, TensorType>>;
  /** The program computes the new activations from `values`, `experts` and the parts. */
  program: StoredProgram;
}

/** The base of a layered checkpoint: another checkpoint's weight files, byte for byte. */
export interface Base {
  layout: Layout;
  /** The plain tensors that the checkpoint's own file holds in place of the base's. */
  replaced: ReadonlySet<string>;
}

/** What is left of a model at one pruning rate. */
export interface PreparedRate {
  /** The sizes that remain, by module. */
  sizes: Readonly<Record<string, Sizes>>;
  /** These biases replace the model's own. They absorb the mean output of the pruned channels. */
  biases?: Readonly<Record<string, readonly number[]>>;
}

/** The pruning rates that a model can be loaded at, keyed by the share that is pruned. */
export type PreparedRates = Readonly<Record<string, PreparedRate>>;

/** How a layout is kept in files. A changed layout has none of this. */
interface Filing {
  rates?: PreparedRates;
  /** The size of the weight files that the layout was read from. */
  bytes?: number;
  base?: Base;
  /** True if another tool quantized some weights, which are dequantized as they are read. */
  isDecoded?: boolean;
}

/** A model's names, shapes and encodings, without its values: all that planning needs. */
export class Layout {
  private linearsByWeight?: ReadonlyMap<string, Linear>;

  constructor(
    /** config.json, without the fields that describe a compressed model. */
    readonly config: Readonly<Record<string, unknown>>,
    readonly architecture: Architecture,
    readonly entries: ReadonlyMap<string, Entry>,
    readonly activationHooks: ReadonlyMap<string, StoredActivationHook> = new Map(),
    readonly filing: Filing = {},
  ) {}

  /** The base model, if this layout is stored as adapters or deltas on one. */
  get base(): Base | undefined {
    return this.filing.base;
  }

  /** The same tensors, stored as a base's files and one file of what it adds to them. */
  over(layout: Layout, replaced: Iterable<string> = []): Layout {
    const base = { layout, replaced: new Set(replaced) };
    return new Layout(this.config, this.architecture, this.entries, this.activationHooks, { base });
  }

  /** The pruning rates that the model can be loaded at, if it has any. */
  get pruningRates(): PreparedRates | undefined {
    return this.filing.rates;
  }

  withPruningRates(rates: PreparedRates): Layout {
    return new Layout(this.config, this.architecture, this.entries, this.activationHooks, {
      rates,
    });
  }

  entry(name: string): Entry {
    const entry = this.entries.get(name);
    if (!entry) {
      throw new InputError(
        `The weights have no tensor ${name}, which config.json calls for. ` +
          "Check that the two belong together.",
      );
    }
    return entry;
  }

  /** Every projection in the blocks. */
  linears(): Linear[] {
    return this.architecture.blocks.flatMap((block) => block.linears);
  }

  linearOf(weight: string): Linear | undefined {
    this.linearsByWeight ??= new Map(this.linears().map((linear) => [linear.weight, linear]));
    return this.linearsByWeight.get(weight);
  }

  /**
   * Returns a block's projection, or describes an embedding, LM head or router as if it were one.
   */
  asLinear(weight: string): Linear {
    return this.linearOf(weight) ?? linearAt(weight);
  }

  /** For a weight with a base, this is the codec of the change alone. */
  codecOf(weight: string): Codec | undefined {
    return codecOf(this.entry(weight), this.linearOf(weight)?.transposed);
  }

  /** Returns the weight's grid, or undefined unless the whole weight is stored as codes on one. */
  gridOf(weight: string): Grid | undefined {
    return gridOf(this.entry(weight), this.linearOf(weight)?.transposed);
  }

  /** A projection's shape as out x in, after the expert axis if it has one. */
  matrixShape(linear: Linear): readonly number[] {
    return orientedShape(this.entry(linear.weight).shape, linear.transposed);
  }

  lengthOf(axis: Axis): number {
    const [{ tensor, dimension, runs }] = axis.members;
    // A fused gate and up projection has two rows for each channel.
    return this.entry(tensor).shape[dimension] / lengthAt({ runs }, { [axis.name]: 1 });
  }

  /** Returns the members of a coupling that this model has. */
  membersOf({ members }: Coupling): Member[] {
    return members.filter(({ tensor }) => this.entries.has(tensor));
  }

  sizesOf(coupling: Coupling): Sizes {
    const sizes: Record<string, number> = { ...coupling.pinned };
    for (const member of this.membersOf(coupling)) {
      const open = member.runs.flat().find((size) => typeof size === "string" && !(size in sizes));
      if (open === undefined) continue;
      const [fixed, withOne] = [0, 1].map((size) => lengthAt(member, { ...sizes, [open]: size }));
      sizes[open] = (this.entry(member.tensor).shape[member.dimension] - fixed) / (withOne - fixed);
    }
    return sizes;
  }

  /** The stored weight that the LM head multiplies by. */
  get headWeight(): string {
    const { tied, embedding, head } = this.architecture;
    return tied ? embedding : head;
  }

  /** The names under which the model runs a stored weight. A tied embedding has two. */
  sitesOf(weight: string): string[] {
    const { head } = this.architecture;
    return weight === this.headWeight && weight !== head ? [weight, head] : [weight];
  }

  /** The count of logits. An embedding may have more rows, for tokens that are never predicted. */
  get vocabulary(): number {
    return this.entry(this.headWeight).shape[0];
  }

  get hiddenSize(): number {
    return this.entry(this.architecture.embedding).shape[1];
  }

  get isEncoded(): boolean {
    return [...this.entries.values()].some((entry) => entry.encoding);
  }

  /** The entries that hold the parts of activation hooks. */
  get hookParts(): Set<string> {
    const names = [...this.activationHooks].flatMap(([site, { parts }]) =>
      Object.keys(parts).map((part) => partName(site, part)),
    );
    return new Set(names);
  }

  /** Whether any weight is merged or factored. */
  get hasForms(): boolean {
    return [...this.entries.values()].some(({ encoding }) => encoding?.form);
  }

  /** Tied weights count once. */
  get parameters(): number {
    const orders = this.architecture.blocks.map(({ heads }) => heads?.rope?.frequencies);
    const uncounted = new Set([...this.hookParts, ...orders]);
    const counted = [...this.entries].filter(([name]) => !uncounted.has(name));
    return sum(counted.map(([, { shape, encoding }]) => encoding?.parameters ?? product(shape)));
  }

  with(changes: Iterable<readonly [string, Entry]>): Layout {
    const entries = new Map([...this.entries, ...changes]);
    return new Layout(this.config, this.architecture, entries, this.activationHooks);
  }

  /** Returns the layout with these facts set on the named attention modules. */
  withAttentions(facts: ReadonlyMap<string, AttentionFacts>): Layout {
    const architecture = withAttentionFacts(this.architecture, facts);
    return new Layout(this.config, architecture, this.entries, this.activationHooks);
  }

  /** Returns the layout with an untied LM head, which starts as a copy of the embedding. */
  untied(): Layout {
    const { head, embedding } = this.architecture;
    const config = withUntiedHead(this.config);
    const entries = new Map(this.entries).set(head, this.entry(embedding));
    return new Layout(config, { ...this.architecture, tied: false }, entries, this.activationHooks);
  }

  withActivationHooks(hooks: ReadonlyMap<string, StoredActivationHook>): Layout {
    const parts = [...hooks].flatMap(([site, hook]) =>
      Object.entries(hook.parts).map(([part, type]) => [partName(site, part), type] as const),
    );
    const { config, architecture, entries } = this.with(parts);
    return new Layout(config, architecture, entries, new Map([...this.activationHooks, ...hooks]));
  }
}
