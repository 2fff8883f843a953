import { isDeepStrictEqual } from "node:util";
import { type Entry, partName } from "../encodings/encoding";
import { InputError } from "../errors";
import { describe } from "../families";
import { type Architecture, type Linear, withAttentionFacts } from "../families/architecture";
import { ModelConfig, withUntiedHead } from "../families/config";
import { type Base, Layout } from "../model/layout";
import { routed } from "../model/routing";
import { sum } from "../numbers";
import { type Folder, oncePerFolder } from "../sources/folder";
import { refuseLfsPointers } from "../sources/lfs-pointer";
import { PLAIN_BASE } from "../tensor/generated/constants";
import type { Place } from "../weight-files/place";
import { checkLayout, mismatch } from "./check-layout";
import {
  baseFolderOf,
  layeredName,
  licenceFiles,
  modelFiles,
  readConfigFile,
  requireTokenizer,
  weightFiles,
} from "./model-files";
import { refuseOwnCode } from "./own-code";
import { inferredDtype, readPlaces } from "./read-places";
import { readConfig, type ReadConfig } from "./stored-config";

/** What must change before transformers loads a model's files as Espalier reads them. */
export interface Repairs {
  /** The config as it should be, if it is not so. */
  config?: Record<string, unknown>;
  /** True if the weights must be saved again, under the usual names. */
  hasOtherNames: boolean;
  /** True if the config names a quantizer, though no weight is quantized. */
  isStale: boolean;
}

export interface Inspection {
  layout: Layout;
  /** Where each tensor in the weight files is, under its in-memory name. */
  places: ReadonlyMap<string, Place>;
  /** The total size of the weight files. */
  bytes: number;
  /**
   * True if the config names custom code that came with the model. The stock class runs instead.
   */
  namesOwnCode: boolean;
  repairs: Repairs;
}

/** Replaces the per-expert tensors of a projection by one expert tensor. */
function joinExperts(entries: Map<string, Entry>, { weight, storedPieces }: Linear): void {
  const first = storedPieces && entries.get(storedPieces(0)[0]);
  if (!first) return;
  let experts = 0;
  for (; entries.has(storedPieces(experts)[0]); experts++) {
    for (const piece of storedPieces(experts)) {
      if (entries.get(piece)?.shape.join() !== first.shape.join()) {
        throw mismatch(`${piece} is missing, or is shaped unlike the other experts`);
      }
      entries.delete(piece);
    }
  }
  const [rows, ...columns] = first.shape;
  const shape = [experts, rows * storedPieces(0).length, ...columns];
  entries.set(weight, { dtype: first.dtype, shape });
}

/** What the weight files hold. */
interface Contents {
  places: Map<string, Place>;
  entries: Map<string, Entry>;
  base?: Base;
}

function wholeContents(
  places: Map<string, Place>,
  architecture: Architecture,
  { encoded, taps }: ReadConfig,
): Contents {
  const entries = new Map<string, Entry>();
  for (const [name, { dtype, shape }] of places) entries.set(name, { dtype, shape });
  if (architecture.tied) entries.delete(architecture.head);
  for (const [name, entry] of encoded) {
    for (const part of Object.keys(entry.encoding?.parts ?? {})) {
      if (!entries.delete(partName(name, part))) throw mismatch(`${name} has no ${part}`);
    }
    entries.set(name, entry);
  }
  for (const [site, { parts }] of taps) {
    const missing = Object.keys(parts).find((part) => !entries.has(partName(site, part)));
    if (missing) throw mismatch(`${site} has no ${missing}`);
  }
  for (const block of architecture.blocks) {
    for (const linear of block.linears) joinExperts(entries, linear);
  }
  return { places, entries };
}

function inspectBase(folder: Folder): Promise<Inspection> {
  const baseFolder = baseFolderOf(folder);
  if (baseFolder) return inspectModel(baseFolder);
  throw new InputError(
    `${folder.source} is a delta or an adapter without its base. Pull it whole, as STACK:NAME.`,
  );
}

function layeredContents(
  base: Inspection,
  own: ReadonlyMap<string, Place>,
  { tied, head, embedding }: Architecture,
  { encoded }: ReadConfig,
): Contents {
  const places = new Map<string, Place>();
  for (const [name, place] of base.places) {
    const becomesPart = encoded.has(name) && !base.layout.entries.get(name)?.encoding;
    const file = layeredName(place.file);
    places.set(becomesPart ? partName(name, PLAIN_BASE) : name, { ...place, file });
  }

  const entries = new Map([...base.layout.entries, ...encoded]);
  // A base's tied head may have become a tensor of its own.
  if (!tied && !entries.has(head) && own.has(head)) entries.set(head, base.layout.entry(embedding));
  const replaced = new Set<string>();
  for (const [name, place] of own) {
    if (place.shape.includes(0)) continue;
    places.set(name, place);
    const { shape, encoding } = entries.get(name) ?? {};
    if (!shape || encoding) continue;
    if (shape.join() !== place.shape.join()) throw mismatch(`${name} is shaped unlike its base's`);
    entries.set(name, { dtype: place.dtype, shape });
    replaced.add(name);
  }
  for (const [name, { encoding }] of encoded) {
    const isThere = (part: string): boolean =>
      part === PLAIN_BASE ? base.layout.entries.has(name) : places.has(partName(name, part));
    const missing = Object.keys(encoding?.parts ?? {}).find((part) => !isThere(part));
    if (missing) throw mismatch(`${name} has no ${missing}`);
  }
  // Some files hold a tied embedding twice, and the second copy is then out of date.
  if (tied && replaced.has(embedding)) places.delete(head);
  return { places, entries, base: { layout: base.layout, replaced } };
}

/** Writes down what transformers infers from the files, since a result's files would say otherwise. */
function explicitConfig(
  { stock, encoded, isLayered }: ReadConfig,
  { type }: ModelConfig,
  { tied }: Architecture,
  places: ReadonlyMap<string, Place>,
): Layout["config"] {
  const config = type.wrapper && !tied ? withUntiedHead(stock) : stock;
  if (stock.dtype ?? stock.torch_dtype) return config;
  // A quantized result's files no longer show the original dtype, and FP32 cannot overflow.
  return { ...config, dtype: encoded.size > 0 && !isLayered ? "float32" : inferredDtype(places) };
}

function repairedConfig(
  fields: Record<string, unknown>,
  { namesOwnCode, encoded }: ReadConfig,
  { config: { dtype } }: Layout,
  isStale: boolean,
): Repairs["config"] {
  const repaired = { ...fields };
  // The model's own code is not copied, so the config must not send a loader to it.
  if (namesOwnCode) delete repaired.auto_map;
  if (isStale) delete repaired.quantization_config;
  if (encoded.size > 0 && !(fields.dtype ?? fields.torch_dtype)) repaired.dtype = dtype;
  return isDeepStrictEqual(repaired, fields) ? undefined : repaired;
}

/** Learns a model's layout from its config and its files' headers, and refuses one that cannot work. */
export async function inspectModel(folder: Folder): Promise<Inspection> {
  // Names a missing config or pickled weights before anything else is tried.
  const [files, licences] = [await modelFiles(folder), licenceFiles(folder)];
  await refuseLfsPointers(
    folder,
    files.filter((file) => !licences.includes(file)),
  );
  const fields = await readConfigFile(folder);
  const config = new ModelConfig(fields);
  refuseOwnCode(fields, config);
  const stored = readConfig(fields);
  requireTokenizer(folder);

  const { places: own, isDecoded, hasOtherNames } = await readPlaces(folder, config, fields);
  const under = stored.isLayered ? await inspectBase(folder) : undefined;
  const filled = [...own].filter(([, { shape }]) => !shape.includes(0));
  const tensors = [...(under?.layout.entries ?? []), ...filled, ...stored.encoded];
  const architecture = describe(config, new Map(tensors.map(([name, { shape }]) => [name, shape])));
  const { places, entries, base } = under
    ? layeredContents(under, own, architecture, stored)
    : wholeContents(own, architecture, stored);
  const ownBytes = sum((await weightFiles(folder)).map((file) => file.bytes));
  const bytes = ownBytes + (base?.layout.filing.bytes ?? 0);

  // Entries are sorted whatever the files' order, so that equal weights are saved as equal bytes.
  const byName = new Intl.Collator("en", { numeric: true });
  const sorted = new Map([...entries].sort(([a], [b]) => byName.compare(a, b)));
  const layout = new Layout(
    explicitConfig(stored, config, architecture, under?.places ?? own),
    withAttentionFacts(routed(architecture, stored.routing), stored.attentions),
    sorted,
    stored.taps,
    { bytes, base, rates: stored.rates, isDecoded },
  );
  checkLayout(layout, config, stored.resized);
  const isStale = Boolean(fields.quantization_config) && !isDecoded;
  const repairs = {
    config: repairedConfig(fields, stored, layout, isStale),
    hasOtherNames,
    isStale,
  };
  return { layout, places, bytes, namesOwnCode: stored.namesOwnCode, repairs };
}

/** A cached `inspectModel`, for folders that are inspected repeatedly. */
export const inspectOnce = oncePerFolder(inspectModel);
