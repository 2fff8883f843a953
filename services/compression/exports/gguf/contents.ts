/** What a GGUF export holds, and where in its files. */
import { intoFiles } from "../../checkpoint/storage";
import { stockConfig } from "../../checkpoint/write-config";
import { TENSOR_TYPES } from "../../encodings/ggml/generated/tables";
import { ModelConfig } from "../../families/config";
import type { Layout } from "../../model/layout";
import { product } from "../../numbers";
import { ggufFileName } from "../names";
import type { Exported, GgufArchitecture } from "./architecture";
import { BY_MODEL_TYPE } from "./architectures";
import { unevenWidths } from "./architectures/llama-style";
import { i32, layOutGguf, type Metadata, text, u16, u32, withKeyPrefix } from "./file";
import { mappingsOf } from "./mappings";
import { constantTensor, type GgufTensor, mappedTensor, type TypeName } from "./tensors";
import type { BpeTokenizer } from "./tokenizer";
import { stripsLikePhi3, tokenizerMetadata } from "./vocabulary";

const QUANTIZATION_VERSION = 2;

export interface GgufFile extends ReturnType<typeof layOutGguf> {
  name: string;
  tensors: GgufTensor[];
}

export function exportedOf(layout: Layout): Exported {
  return { config: new ModelConfig(stockConfig(layout)), layout };
}

/** The model type must be one of the supported. */
export function targetOf(layout: Layout): GgufArchitecture {
  const own = BY_MODEL_TYPE.get(layout.config.model_type) as GgufArchitecture;
  return (unevenWidths(layout) && own.forUnevenWidths) ?? own;
}

/** The type that most of the blocks' weights have. */
function mainType(tensors: readonly GgufTensor[]): TypeName {
  const weights = new Map<TypeName, number>();
  for (const { type, shape } of tensors.filter(({ name }) => name.startsWith("blk.")))
    weights.set(type, (weights.get(type) ?? 0) + product(shape));
  return [...weights].sort(([, a], [, b]) => b - a)[0][0];
}

/** Where a name has `phi3` in it, llama.cpp strips the white space after special tokens. */
function nameOf({ config }: Exported, tokenizer: BpeTokenizer): string {
  return stripsLikePhi3(tokenizer) ? "phi3" : config.textType.replace("phi3", "phi");
}

/** A file holds at most `mostBytes` of tensors, or one tensor. Only the first describes the model. */
export function filesOf(model: Exported, tokenizer: BpeTokenizer, mostBytes: number): GgufFile[] {
  const { layout } = model;
  const target = targetOf(layout);
  const all = [
    ...mappingsOf(target, model).map((one) => mappedTensor(layout, one)),
    ...Object.entries(target.constants?.(model) ?? {}).map((one) => constantTensor(...one)),
  ];
  const metadata: Metadata = {
    "general.architecture": text(target.name),
    "general.name": text(nameOf(model, tokenizer)),
    "general.file_type": u32(TENSOR_TYPES[mainType(all)].fileType),
    "general.quantization_version": u32(QUANTIZATION_VERSION),
    ...withKeyPrefix(target.name, {
      block_count: u32(layout.architecture.blocks.length),
      context_length: u32(layout.architecture.positions),
      embedding_length: u32(layout.hiddenSize),
      ...target.metadata(model),
    }),
    ...tokenizerMetadata(tokenizer, layout.vocabulary),
  };
  return intoFiles(all, ({ bytes }) => bytes, mostBytes).map(
    (tensors, index, { length: count }) => {
      const split = { no: u16(index), count: u16(count), "tensors.count": i32(all.length) };
      const own = { ...(index === 0 && metadata), ...(count > 1 && withKeyPrefix("split", split)) };
      return { name: ggufFileName(index, count), tensors, ...layOutGguf(own, tensors) };
    },
  );
}
