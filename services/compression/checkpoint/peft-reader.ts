/** Finds what a PEFT LoRA folder does to each weight of its base, from its headers alone. */
import { InputError } from "../errors";
import type { Linear } from "../families/architecture";
import { modelTypeOf } from "../families/find-type";
import { nameInMemory } from "../families/naming";
import type { Layout } from "../model/layout";
import { range, sum } from "../numbers";
import type { Folder } from "../sources/folder";
import { isFloat, type TensorType } from "../tensor/dtype";
import { type Factors, sideBySide } from "../tensor/low-rank";
import { Tensor } from "../tensor/tensor";
import { type PeftConfig, readPeftHeaders, settingsFor } from "./peft-config";
import { KEY_PREFIX } from "./peft-folder";
import { unwrapped } from "./spellings";
import { type Piece, piecesOf } from "./storage";

/** Gives a tensor of the adapter's file, in FP32. */
export type ReadTensor = (key: string) => Tensor;

export interface FoundAdapter {
  linear: Linear;
  rank: number;
  /** The factors' product is the whole weight update. */
  factors(read: ReadTensor): Factors;
}

export interface PeftContents {
  adapters: FoundAdapter[];
  /** The keys of the tensors that the adapter holds whole, by their names in the model. */
  saved: Map<string, string>;
}

/** The keys of A and B. */
interface Pair {
  module: string;
  /** The number of wrappers around this pair's own. PEFT wraps a module once for each parameter. */
  depth: number;
  A?: string;
  B?: string;
}

/** A pair of LoRA factors, with the projection that it adapts. */
interface Target extends Required<Pair> {
  linear: Linear;
  /** What rank and alpha patterns are matched against. */
  name: string;
  /** The piece is set if the pair adapts only one matrix of one expert. */
  piece?: Piece;
}

const FACTOR_KEY =
  /^(?<module>.+?)(?<wrappers>(\.base_layer)*)\.lora_(embedding_)?(?<factor>[AB])(\.default)?(\.weight)?$/;
const MAX_KEY_LENGTH = 512;

function mismatch(detail: string): InputError {
  return new InputError(`${detail}. Check that the recipe's model is this adapter's base.`);
}

function resized(rows: number, inBase: number): InputError {
  return new InputError(
    `The adapter was trained after its base's vocabulary was resized from ${inBase} to ${rows} ` +
      `tokens. Call resize_token_embeddings(${rows}) on the base, save it with save_pretrained, ` +
      "and give that as the model.",
  );
}

const isListed = (name: string, endings: readonly string[]): boolean =>
  endings.some((ending) => `.${name}`.endsWith(`.${ending}`));

class Reader {
  private readonly rename: (stored: string) => string;
  private readonly pieces = new Map<string, { linear: Linear; piece: Piece }>();

  constructor(
    private readonly layout: Layout,
    private readonly config: PeftConfig,
    private readonly tensors: ReadonlyMap<string, TensorType>,
  ) {
    const { type } = modelTypeOf(layout.config);
    this.rename = (stored) => nameInMemory(type, stored) ?? stored;
    for (const linear of layout.linears()) {
      if (!linear.storedPieces) continue;
      for (const piece of piecesOf(layout.entry(linear.weight).shape, linear.storedPieces))
        this.pieces.set(piece.name, { linear, piece });
    }
  }

  /** The tied head has no entry, but an adapter may still be on it. */
  private shapeOf(name: string): readonly number[] | undefined {
    const { layout } = this;
    return layout.entries.get(name === layout.architecture.head ? layout.headWeight : name)?.shape;
  }

  private savedName(path: string, { shape }: TensorType): string {
    const name = this.rename(path.replace(/\.(base_layer|modules_to_save(\.default)?)(?=\.)/g, ""));
    const expected = this.shapeOf(name);
    if (!expected) throw mismatch(`The adapter holds ${path}, which the model has no place for`);
    const { embedding, head } = this.layout.architecture;
    const isResized = shape[0] !== expected[0] && shape[1] === expected[1];
    if (isResized && [embedding, head].includes(name)) throw resized(shape[0], expected[0]);
    if (expected.join() !== shape.join()) {
      throw mismatch(
        `${name} is [${shape.join(", ")}] in the adapter, and [${expected.join(", ")}] in the model`,
      );
    }
    return name;
  }

  /** Pairs each lora_A with its lora_B, and also returns the tensors that are not factors. */
  private pairUp(): { pairs: Pair[]; saved: Map<string, string> } {
    const [pairs, saved] = [new Map<string, Pair>(), new Map<string, string>()];
    for (const [key, type] of this.tensors) {
      if (!isFloat(type.dtype) || type.dtype === "F8_E4M3" || key.length > MAX_KEY_LENGTH)
        throw mismatch(`${key.slice(0, MAX_KEY_LENGTH)} is no weight of an adapter`);
      const plain = unwrapped(key);
      const path = plain.startsWith(KEY_PREFIX) ? plain.slice(KEY_PREFIX.length) : plain;
      const found = FACTOR_KEY.exec(path)?.groups;
      if (!found) {
        saved.set(this.savedName(path, type), key);
        continue;
      }
      const { module, wrappers, factor } = found;
      const pair = pairs.get(module + wrappers) ?? {
        module,
        depth: wrappers.split(".").length - 1,
      };
      pairs.set(module + wrappers, { ...pair, [factor]: key });
    }
    return { pairs: [...pairs.values()], saved };
  }

  private place({ module, depth, A, B }: Pair): Target {
    if (!A || !B) throw new InputError(`${A ?? B} lacks its other factor. Save the adapter again.`);
    const { layout, config } = this;
    const pair = { module, depth, A, B };
    const weight = this.rename(`${module}.weight`);
    if (this.shapeOf(weight)?.length === 2) {
      const isParameter = isListed(`${module}.weight`, config.target_parameters);
      return {
        ...pair,
        linear: layout.asLinear(weight),
        name: isParameter ? `${module}.weight` : module,
      };
    }
    const ofExpert = this.pieces.get(weight);
    if (ofExpert) return { ...pair, ...ofExpert, name: module };

    const expertTensors = layout
      .linears()
      .filter((one) => one.isExpertTensor && `${one.module}.weight` === weight);
    const listed = expertTensors.filter((one) => isListed(one.weight, config.target_parameters));
    const linear = (listed.length > 0 ? listed : expertTensors).at(-1 - depth);
    if (!linear) throw mismatch(`The adapter is on ${module}, which is no projection of the model`);
    return { ...pair, linear, name: linear.weight };
  }

  private factorsOf(
    { linear, piece, name, A, B }: Target,
    rank: number,
    scaling: number,
  ): FoundAdapter {
    const isEmbedding = linear.weight === this.layout.architecture.embedding;
    const stored = this.shapeOf(linear.weight) ?? [];
    const shape = linear.transposed ? this.layout.matrixShape(linear) : stored;
    const [rows, columns] = piece ? [piece.count, shape[2]] : shape.slice(-2);
    const [outputs, inputs] = isEmbedding ? [columns, rows] : [rows, columns];
    const experts = linear.isExpertTensor && !piece ? shape[0] : 1;
    const given = [A, B].map((key) => `[${this.tensors.get(key)?.shape.join(", ")}]`).join(" and ");
    const expected = `[${experts * rank}, ${inputs}] and [${outputs}, ${experts * rank}]`;
    if (given !== expected)
      throw mismatch(
        `The factors of ${name} are ${given}, where rank ${rank} on this model needs ${expected}`,
      );

    function factors(read: ReadTensor): Factors {
      const [up, down] = [read(B).mul(scaling), read(A)];
      if (isEmbedding) return [down.transpose(), up.transpose()];
      if (!linear.isExpertTensor || piece) return [up, down];
      // In A the expert changes slowest, and in B fastest.
      const ups = up.reshape([outputs, rank, experts]).transpose(1, 2).transpose(0, 1);
      return [ups, down.reshape([experts, rank, inputs])];
    }
    return { linear, rank, factors };
  }

  /** Builds one adapter for an expert tensor. Each piece's factors fill only that piece's rows. */
  private joinPieces(
    linear: Linear,
    all: readonly (FoundAdapter & { piece: Piece })[],
  ): FoundAdapter {
    const [experts, outputs, inputs] = this.layout.matrixShape(linear);
    const byExpert = range(experts).map((expert) =>
      all.filter(({ piece }) => piece.expert === expert),
    );
    const ranks = byExpert.map((own) => sum(own.map((one) => one.rank)));
    const rank = Math.max(...ranks);
    function factors(read: ReadTensor): Factors {
      const each = byExpert.map((own, expert) => {
        const placed = own.map((one): Factors => {
          const [[up, down], { start, count }] = [one.factors(read), one.piece];
          const zeros = (rows: number): Tensor => Tensor.zeros([rows, one.rank]);
          return [Tensor.concatenate([zeros(start), up, zeros(outputs - start - count)]), down];
        });
        const spare = rank - ranks[expert];
        return sideBySide([
          ...placed,
          [Tensor.zeros([outputs, spare]), Tensor.zeros([spare, inputs])],
        ]);
      });
      return [Tensor.stack(each.map(([up]) => up)), Tensor.stack(each.map(([, down]) => down))];
    }
    return { linear, rank, factors };
  }

  contents(): PeftContents {
    const { pairs, saved } = this.pairUp();
    if (pairs.length === 0)
      throw new InputError(
        "The adapter holds no lora_A and lora_B tensors. Save the trained adapter again.",
      );
    const targets = pairs.map((pair) => this.place(pair));
    const settings = settingsFor(
      this.config,
      targets.map(({ name }) => name),
    );

    const adapters = new Map<string, FoundAdapter>();
    const inPieces = new Map<Linear, (FoundAdapter & { piece: Piece })[]>();
    for (const [at, target] of targets.entries()) {
      const { linear, piece } = target;
      const adapter = this.factorsOf(target, settings[at].rank, settings[at].scaling);
      if (piece) inPieces.set(linear, [...(inPieces.get(linear) ?? []), { ...adapter, piece }]);
      else if (adapters.has(linear.weight)) throw mismatch(`${linear.weight} has two adapters`);
      else adapters.set(linear.weight, adapter);
    }
    for (const [linear, all] of inPieces) adapters.set(linear.weight, this.joinPieces(linear, all));
    const order = [...this.layout.entries.keys()];
    const position = ({ linear }: FoundAdapter): number => order.indexOf(linear.weight);
    return { adapters: [...adapters.values()].sort((a, b) => position(a) - position(b)), saved };
  }
}

export async function readPeftFolder(folder: Folder, base: Layout): Promise<PeftContents> {
  const { config, tensors } = await readPeftHeaders(folder);
  return new Reader(base, config, tensors).contents();
}
