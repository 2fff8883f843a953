/** Reads the weights that other tools quantized as plain ones, each decoded when it is used. */
import { InputError } from "../../errors";
import { type Folder, isObject } from "../../sources/folder";
import { rowsOf } from "../../tensor/chunks";
import { type DType, isFloat } from "../../tensor/dtype";
import { Tensor } from "../../tensor/tensor";
import type { Place } from "../place";
import { compressedTensors } from "./compressed-tensors";
import type { PackedWeight, PublishedFormat } from "./format";
import { fp8 } from "./fp8";
import { mxfp4 } from "./mxfp4";

const FORMATS = new Map<unknown, PublishedFormat>([
  ["fp8", fp8],
  ["mxfp4", mxfp4],
  ["compressed-tensors", compressedTensors],
]);

/** Scales of activations and of the KV cache are dropped, so both run unquantized. */
const ACTIVATION_SCALES =
  /[._]((input|output|[qkv])_(global_)?(scale|zero_point)|activation_scale|kv_scale)$/;

/** These quantizers only pack weights. Others, such as BitNet's, also change how plain weights run. */
const PACKERS: readonly unknown[] = ["bitsandbytes", "gptq", "awq", "hqq", "aqlm", "fp8", "mxfp4"];

/** Merging a QLoRA adapter leaves plain weights, under a config that still names their quantizer. */
export function isStaleConfig(config: unknown, stored: ReadonlyMap<string, Place>): boolean {
  if (!isObject(config)) return false;
  const isPacker = PACKERS.includes(config.quant_method) || "load_in_8bit" in config;
  const isPlain = ({ dtype }: Place): boolean => isFloat(dtype) && dtype !== "F8_E4M3";
  return isPacker && [...stored.values()].every(isPlain);
}

function decodedPlace(weight: PackedWeight, dtype: DType): Place {
  const { name, shape, parts, values } = weight;
  // Shapes that do not fit are refused now, and not when the weight is first read.
  values(({ storedName }) => Tensor.input(storedName));
  const decode: Place["decode"] = (read) => {
    if (shape.length > 2)
      return (start, count) => values((part) => read(part)(start, count)).cast(dtype);
    return rowsOf(values((part) => read(part)(0, part.shape.at(0) ?? 1)).cast(dtype));
  };
  return { ...parts[0], storedName: name, dtype, shape, decode };
}

/** The tensors of a model with this `quantization_config`, as if it had been saved in `dtype`. */
export async function decodedPlaces(
  stored: ReadonlyMap<string, Place>,
  config: unknown,
  folder: Folder,
  dtype: DType,
): Promise<Map<string, Place>> {
  const method = isObject(config) ? config.quant_method : undefined;
  const format = FORMATS.get(method);
  if (!format || !isObject(config)) {
    throw new InputError(
      "The model was quantized by another tool, in a format that Espalier cannot decode " +
        `(quant_method is ${JSON.stringify(method ?? null).slice(0, 100)}). Give its FP32, FP16 or BF16 ` +
        `original, or a model in one of these formats: ${[...FORMATS.keys()].join(", ")}.`,
    );
  }
  const places = new Map([...stored].filter(([name]) => !ACTIVATION_SCALES.test(name)));
  for (const weight of await format(stored, config, folder)) {
    for (const { storedName } of weight.parts) places.delete(storedName);
    places.set(weight.name, decodedPlace(weight, dtype));
  }
  return places;
}
