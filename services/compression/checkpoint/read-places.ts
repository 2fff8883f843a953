/** Finds a model's tensors in its weight files, under their names in memory. */
import { InputError } from "../errors";
import type { ModelConfig } from "../families/config";
import { nameInMemory } from "../families/naming";
import type { Folder } from "../sources/folder";
import { isFloat, LOADED_TYPES } from "../tensor/dtype";
import type { Place } from "../weight-files/place";
import { decodedPlaces, isStaleConfig } from "../weight-files/published";
import { readHeader } from "../weight-files/safetensors";
import { weightFiles } from "./model-files";
import { moveTiedTable, withoutWrappers } from "./spellings";

type Fields = Readonly<Record<string, unknown>>;

async function storedPlaces(folder: Folder): Promise<Map<string, Place>> {
  const places = new Map<string, Place>();
  for (const { path: file, ...rest } of await weightFiles(folder)) {
    for (const [storedName, type] of await readHeader(folder, { path: file, ...rest }))
      places.set(storedName, { ...type, file, storedName });
  }
  return places;
}

/** If a config names no dtype, transformers loads the model in that of its first float tensor. */
export function inferredDtype(places: ReadonlyMap<string, Place>): string {
  const first = [...places.values()].find(({ dtype }) => isFloat(dtype) && dtype !== "F8_E4M3");
  return [...LOADED_TYPES].find(([, dtype]) => dtype === first?.dtype)?.[0] ?? "float32";
}

export interface FoundPlaces {
  places: Map<string, Place>;
  /** True if another tool quantized some weights, which are dequantized as they are read. */
  isDecoded: boolean;
  /** True if the files name the tensors otherwise than save_pretrained would. */
  hasOtherNames: boolean;
}

export async function readPlaces(
  folder: Folder,
  config: ModelConfig,
  { quantization_config: quantization, dtype, torch_dtype: oldDtype, espalier: changes }: Fields,
): Promise<FoundPlaces> {
  const { type } = config;
  const inFiles = await storedPlaces(folder);
  let stored = changes ? inFiles : withoutWrappers(type, inFiles);
  const wasWrapped = [...stored].some(([name, { storedName }]) => name !== storedName);
  const isDecoded = Boolean(quantization) && !isStaleConfig(quantization, stored);
  if (isDecoded) {
    const named = dtype ?? oldDtype ?? inferredDtype(stored);
    const [, decoded = "BF16"] = [...LOADED_TYPES].find(([name]) => name === named) ?? [];
    stored = await decodedPlaces(stored, quantization, folder, decoded);
  }
  const places = new Map<string, Place>();
  for (const [storedName, place] of stored) {
    if (place.dtype === "F8_E4M3") {
      throw new InputError(
        `${storedName} in ${place.file} has the dtype F8_E4M3, and config.json does not say how ` +
          "it is scaled. Give the config that it was published with, or FP32, FP16 or BF16 weights.",
      );
    }
    const name = nameInMemory(type, storedName);
    if (name !== null) places.set(name, place);
  }
  const wasMoved = !changes && moveTiedTable(config, places);
  return { places, isDecoded, hasOtherNames: wasWrapped || wasMoved };
}
