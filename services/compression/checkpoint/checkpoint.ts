import { join } from "node:path";
import type { PartRows } from "../encodings/codec";
import { partName, partOwners } from "../encodings/encoding";
import type { Layout } from "../model/layout";
import { Model, type Opening, type WeightSource } from "../model/model";
import { range, sum } from "../numbers";
import type { Folder } from "../sources/folder";
import { localFolder } from "../sources/local";
import { type Rows, rowsOf } from "../tensor/chunks";
import { PLAIN_BASE } from "../tensor/generated/constants";
import { runPure } from "../tensor/program";
import type { Session } from "../tensor/session";
import { Tensor } from "../tensor/tensor";
import type { Place } from "../weight-files/place";
import { type Inspection, inspectModel, type Repairs } from "./inspect-model";
import type { Content } from "./storage";

/** A checkpoint as a stage leaves it. A tensor with no content here is taken from the input. */
export interface Revision {
  layout: Layout;
  contents: ReadonlyMap<string, Content>;
  /** The files of a layered layout's base. By default that is the input's base, or else the input. */
  baseFiles?: Folder;
}

/** The tensors of a layout as the stock class holds them. */
export function weightSources(
  layout: Layout,
  rowsFor: (name: string) => Rows,
  stays: (name: string) => boolean,
): WeightSource[] {
  const own = [...layout.entries].map(([name, { shape }]) => ({
    name,
    shape,
    rows: rowsFor(name),
  }));
  const joined = [...layout.architecture.concatenations].map(([name, sources]) => {
    const shapes = sources.map((source) => layout.entry(source).shape);
    const whole = Tensor.concatenate(
      sources.map((source, at) => rowsFor(source)(0, shapes[at][0])),
    );
    const shape = shapes[0].with(0, sum(shapes.map(([rows]) => rows)));
    return { name, shape, rows: rowsOf(whole) };
  });
  return [...own, ...joined].map((weight) => ({ ...weight, stays: stays(weight.name) }));
}

/** A model in a folder on this machine. Its tensors are read from their files when they are used. */
export class Checkpoint {
  readonly layout: Layout;
  /** The total size of the weight files. */
  readonly bytes: number;
  readonly repairs: Repairs;
  private readonly places: Inspection["places"];
  private readonly models = new WeakMap<Session, Promise<Model>>();

  private constructor(
    readonly path: string,
    readonly folder: Folder,
    inspection: Inspection,
  ) {
    ({ layout: this.layout, bytes: this.bytes, places: this.places } = inspection);
    this.repairs = inspection.repairs;
  }

  static async open(path: string): Promise<Checkpoint> {
    const folder = await localFolder(path);
    return new Checkpoint(path, folder, await inspectModel(folder));
  }

  /** Opens files that were inspected elsewhere and copied to this path. */
  static inspected(path: string, folder: Folder, inspection: Inspection): Checkpoint {
    return new Checkpoint(path, folder, inspection);
  }

  /** Loads the model once for each session, and shares it with nested sessions. */
  load(session: Session): Promise<Model> {
    for (let { outer } = session; outer && !this.models.has(session); outer = outer.outer) {
      const lent = this.models.get(outer);
      if (lent)
        this.models.set(
          session,
          lent.then((model) => model.in(session)),
        );
    }
    const model = this.models.get(session) ?? this.openModel(session);
    this.models.set(session, model);
    return model;
  }

  /**
   * Opens a private copy of the model, which `load` does not share. The `streamed` weights are
   * read from their files for each pass, and only one block's are in memory at a time.
   */
  openModel(
    session: Session,
    { streamed, ...opening }: Opening & { streamed?: ReadonlySet<string> } = {},
  ): Promise<Model> {
    const { architecture, filing } = this.layout;
    const isOffloaded = session.isOffloaded && !opening.keepPacked;
    // To open a model that another tool quantized, transformers would need that tool's library.
    const isLoadable = !filing.isDecoded && !this.repairs.hasOtherNames && !this.repairs.isStale;
    // transformers builds a model in host memory, of which a GPU's machine may have too little.
    const goesStraightToGpu =
      session.description.device !== "cpu" && !opening.keepPacked && !opening.pruningRate;
    if (!isOffloaded && !streamed && isLoadable && !goesStraightToGpu)
      return Model.open(session, this.path, architecture, opening);
    const isSharded = isOffloaded && session.isSharded;
    const passing = isSharded
      ? new Set(this.layout.linears().map(({ weight }) => weight))
      : streamed;
    const stays = (name: string): boolean => (isSharded || !isOffloaded) && !passing?.has(name);
    const weights = weightSources(this.layout, (name) => this.rows(name), stays);
    const { checksAssumptions } = opening;
    return Model.open(session, this.path, architecture, {
      weights,
      isOffloaded,
      isSharded: isSharded && !streamed,
      checksAssumptions,
    });
  }

  /** Returns every tensor as a revision, for a stage whose result is this checkpoint. */
  asRevision(): Revision {
    const names = [...this.layout.entries.keys()];
    return {
      layout: this.layout,
      contents: new Map(names.map((name) => [name, this.content(name)])),
    };
  }

  /** The names and types of the tensors in the weight files. */
  get storedTensors(): Inspection["places"] {
    return this.places;
  }

  private rowsAt(place: Place): Rows {
    if (place.decode) return place.decode((part) => this.rowsAt(part));
    const operands = [join(this.path, place.file), place.storedName];
    const [length = 1] = place.shape;
    return (start, count) =>
      count === length
        ? new Tensor("read", operands)
        : new Tensor("readRows", [...operands, start, count]);
  }

  private placeOf(name: string): Place {
    const place = this.places.get(name);
    if (!place) throw new Error(`${this.path} stores no tensor ${name}.`);
    return place;
  }

  readStored(name: string): Tensor {
    return this.storedRows(name)(0, this.placeOf(name).shape.at(0) ?? 1);
  }

  storedRows(name: string): Rows {
    return this.rowsAt(this.placeOf(name));
  }

  /** Reads an encoded weight's parts some rows at a time. */
  partRows(name: string): PartRows {
    return (part) => this.storedRows(partName(name, part));
  }

  /** A tensor of the layout: in its stored dtype or, if it is encoded, decoded to FP32. */
  rows(name: string): Rows {
    const { encoding, shape } = this.layout.entry(name);
    if (!encoding) return this.places.has(name) ? this.storedRows(name) : this.joinedPieces(name);
    const rows = encoding.base ? undefined : this.layout.codecOf(name)?.rows?.(this.partRows(name));
    if (!rows) return rowsOf(runPure(encoding.decoder, this.parts(name)));
    if (!this.layout.linearOf(name)?.transposed) return rows;
    if (shape.length === 2) return rowsOf(rows(0, shape[1]).transpose());
    return (start, count) => rows(start, count).transpose();
  }

  /** Reads an expert tensor that the files store one expert at a time. */
  private joinedPieces(name: string): Rows {
    const { shape } = this.layout.entry(name);
    const linear = this.layout.linearOf(name);
    return (start, count) => {
      const pieces = range(count).flatMap((expert) => linear?.storedPieces?.(start + expert) ?? []);
      return Tensor.stack(pieces.map((piece) => this.readStored(piece))).reshape(
        shape.with(0, count),
      );
    };
  }

  /** A tensor of the layout, in its stored dtype. */
  tensor(name: string): Tensor {
    const { shape, encoding } = this.layout.entry(name);
    if (encoding) throw new Error(`${name} is encoded, and can be read only as its parts.`);
    return this.rows(name)(0, shape.at(0) ?? 1);
  }

  /** Reads the parts of an encoded tensor, including borrowed ones. A plain tensor has none. */
  parts(name: string): Record<string, Tensor> {
    const { shape, encoding } = this.layout.entry(name);
    const read = (part: string, owner: string): Tensor =>
      part === PLAIN_BASE && !this.places.has(partName(name, part))
        ? this.joinedPieces(name)(0, shape[0])
        : this.readStored(partName(owner, part));
    const owners = partOwners(name, encoding);
    return Object.fromEntries(owners.map(([part, owner]) => [part, read(part, owner)]));
  }

  /** A tensor of the layout, or its parts if it is encoded. */
  content(name: string): Content {
    return this.layout.entry(name).encoding ? this.parts(name) : this.rows(name);
  }
}
