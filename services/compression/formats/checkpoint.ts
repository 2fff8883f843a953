import { join } from "node:path";
import { range } from "../numbers";
import type { Folder } from "../sources/folder";
import { localFolder } from "../sources/local";
import { Model } from "../tensor/model";
import type { Session } from "../tensor/session";
import { Tensor } from "../tensor/tensor";
import { inspectModel, type Inspection } from "./inspect-model";
import type { Layout } from "./layout";
import { partName, type Content } from "./storage";

/** A model in a folder on this machine. Its tensors are read from their files when they are used. */
export class Checkpoint {
  readonly layout: Layout;
  /** Of the weight files. */
  readonly bytes: number;
  private readonly places: Inspection["places"];
  private readonly models = new WeakMap<Session, Promise<Model>>();

  private constructor(
    readonly path: string,
    readonly folder: Folder,
    inspection: Inspection,
  ) {
    ({ layout: this.layout, bytes: this.bytes, places: this.places } = inspection);
  }

  static async open(path: string): Promise<Checkpoint> {
    const folder = await localFolder(path);
    return new Checkpoint(path, folder, await inspectModel(folder));
  }

  /** The model, ready to run. A session loads it once. */
  load(session: Session): Promise<Model> {
    const model =
      this.models.get(session) ?? Model.open(session, this.path, this.layout.architecture);
    this.models.set(session, model);
    return model;
  }

  /** The names and types of the tensors in the weight files. */
  get storedTensors(): Inspection["places"] {
    return this.places;
  }

  readStored(name: string): Tensor {
    const place = this.places.get(name);
    if (!place) throw new Error(`${this.path} stores no tensor ${name}.`);
    return new Tensor("read", [join(this.path, place.file), place.storedName]);
  }

  /** A tensor of the layout, in its stored dtype. */
  tensor(name: string): Tensor {
    const { shape, encoding } = this.layout.entry(name);
    if (encoding) throw new Error(`${name} is encoded, and can be read only as its parts.`);
    if (this.places.has(name)) return this.readStored(name);

    const piecesOf = this.layout.linears().find(({ weight }) => weight === name)?.storedPieces;
    const pieces = range(shape[0]).flatMap((expert) => piecesOf?.(expert) ?? []);
    return Tensor.stack(pieces.map((piece) => this.readStored(piece))).reshape(shape);
  }

  /** A tensor of the layout, or its parts if it is encoded. */
  content(name: string): Content {
    const { encoding } = this.layout.entry(name);
    if (!encoding) return this.tensor(name);
    const parts = Object.keys(encoding.parts);
    return Object.fromEntries(parts.map((part) => [part, this.readStored(partName(name, part))]));
  }
}
