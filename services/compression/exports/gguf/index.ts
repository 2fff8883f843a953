/** One GGUF file, which llama.cpp reads. Quantized weights keep their codes and scales. */
import { copyFile } from "node:fs/promises";
import { join } from "node:path";
import { licenceFiles } from "../../checkpoint/model-files";
import { stockConfig } from "../../checkpoint/write-config";
import { ModelConfig } from "../../families/config";
import type { Layout } from "../../model/layout";
import { type Placed, placedChunks, writeTensorFile } from "../../weight-files/tensor-file";
import type { ExportFormat } from "../format";
import type { GgufArchitecture } from "./architecture";
import { layOutGguf, type Metadata, text, u32, withKeyPrefix } from "./file";
import { gpt2 } from "./gpt2";
import { llama, olmoe, qwen3Moe } from "./llama-style";
import { constantTensor, type GgufTensor, mappedTensor } from "./tensors";
import { tokenizerDifferences } from "./tokenizer-differences";
import { type BpeTokenizer, loadedTokenizer, tokenizerInFiles } from "./tokenizer";
import { endTokenSlots, vocabularyOf } from "./vocabulary";

const GGUF_FILE = "model.gguf";
const QUANTIZATION_VERSION = 2;

const BY_MODEL_TYPE = new Map<unknown, GgufArchitecture>([
  ["gpt2", gpt2],
  ["llama", llama],
  ["olmoe", olmoe],
  ["qwen3_moe", qwen3Moe],
]);

function tensorsOf(target: GgufArchitecture, config: ModelConfig, layout: Layout): GgufTensor[] {
  const { embedding, head, tied } = layout.architecture;
  // Of the supported types, only OLMoE cannot tie its LM head to the embedding in llama.cpp.
  const headSource = tied && target === olmoe ? embedding : head;
  const mappings = [
    { name: "token_embd.weight", from: embedding },
    { name: "output.weight", from: headSource },
    ...target.tensors(config, layout),
  ];
  return [
    ...mappings
      .filter(({ from }) => layout.entries.has(from))
      .map((one) => mappedTensor(layout, one)),
    ...Object.entries(target.constants?.(config, layout) ?? {}).map((one) =>
      constantTensor(...one),
    ),
  ];
}

function layOut(layout: Layout, tokenizer: BpeTokenizer) {
  const target = BY_MODEL_TYPE.get(layout.config.model_type) as GgufArchitecture;
  const config = new ModelConfig(stockConfig(layout));
  const tensors = tensorsOf(target, config, layout);
  const own: Metadata = {
    block_count: u32(layout.architecture.blocks.length),
    context_length: u32(layout.architecture.positions),
    embedding_length: u32(layout.hiddenSize),
    ...target.metadata(config, layout),
  };
  const [typical] = tensors.filter(({ name }) => name.endsWith(".attn_output.weight"));
  const metadata: Metadata = {
    "general.architecture": text(target.name),
    "general.file_type": u32(typical.kind.fileType),
    "general.quantization_version": u32(QUANTIZATION_VERSION),
    ...withKeyPrefix(target.name, own),
    ...vocabularyOf(tokenizer, layout.vocabulary),
  };
  return { tensors, file: layOutGguf(metadata, tensors) };
}

function refusalOfGrids(layout: Layout): string | undefined {
  const kinds = [...layout.entries.keys()].map((name) => layout.gridOf(name)?.kind);
  const kind = kinds.find((one) => one !== undefined && one !== "int");
  return (
    kind &&
    `This export has no GGUF type for ${kind} weights, and in FP32 they would be larger than the original's. Set format: int, or export compressed-tensors.`
  );
}

/** Says which weights take more room in the file than in the result, and why. */
function sizeWarnings(tensors: readonly GgufTensor[]): string[] {
  const warnings: string[] = [];
  const expanded = tensors.filter(({ isExpanded }) => isExpanded);
  const offGrid = expanded.filter(({ grid }) => !grid);
  const misfits = expanded.filter(({ grid }) => grid);
  if (offGrid.length > 0) {
    warnings.push(
      `The GGUF export holds ${offGrid.length} weights in FP32, such as ${offGrid[0].name}. ` +
        "GGUF has no type for a weight with an adapter, a delta, factors or a codebook.",
    );
  }
  if (misfits.length > 0) {
    warnings.push(
      `The GGUF export holds ${misfits.length} quantized weights in FP32, such as ${misfits[0].name}. ` +
        "GGUF blocks need input dimensions and group sizes that are multiples of 32, and at 8 bits a symmetric grid.",
    );
  }
  const padded = tensors.filter(({ isPadded }) => isPadded);
  const [{ grid, kind } = {}] = padded;
  if (grid && kind) {
    const { bits, symmetric } = grid.options;
    warnings.push(
      `The GGUF export holds ${padded.length} weights in a type with more bits than they have: ` +
        `${symmetric ? "" : "asymmetric "}${bits}-bit weights go into ${kind.name}, at ${kind.bitsPerValue} bits each. ` +
        "A symmetric grid of 4, 5 or 8 bits uses all the room that it takes.",
    );
  }
  return warnings;
}

export const gguf: ExportFormat = {
  version: 2,
  embedsTokenizer: true,

  async refusal(layout, files) {
    const target = BY_MODEL_TYPE.get(layout.config.model_type);
    if (!target) {
      return `GGUF is written for these model types: ${[...BY_MODEL_TYPE.keys()].join(", ")}. Export transformers, and convert that with llama.cpp.`;
    }
    const unsupportedField = target.unsupportedField(new ModelConfig(layout.config), layout);
    if (unsupportedField) {
      return `llama.cpp would not follow this model's ${unsupportedField}, and would compute something else. Export transformers instead.`;
    }
    // Each of these throws the reason why llama.cpp cannot follow the tokenizer.
    endTokenSlots(await tokenizerInFiles(files, layout));
    return refusalOfGrids(layout);
  },

  async plan(layout, files) {
    const tokenizer = await tokenizerInFiles(files, layout);
    const { tensors, file } = layOut(layout, tokenizer);
    return {
      bytes: file.bytes,
      warnings: [...tokenizerDifferences(tokenizer), ...sizeWarnings(tensors)],
      hasUnsupportedBits: tensors.some(({ isPadded }) => isPadded),
    };
  },

  async write(session, checkpoint, target, progress) {
    const { tensors, file } = layOut(checkpoint.layout, await loadedTokenizer(session, checkpoint));
    function* batches(): Generator<Placed[]> {
      for (const [index, tensor] of tensors.entries()) {
        yield placedChunks(
          tensor.shape,
          tensor.rows(checkpoint),
          file.offsets[index],
          tensor.bytes,
        );
      }
    }
    await writeTensorFile(session, join(target, GGUF_FILE), file, batches(), (share) =>
      progress.report(share),
    );
    for (const { path } of licenceFiles(checkpoint.folder)) {
      await copyFile(join(checkpoint.path, path), join(target, path));
    }
  },

  review: async (session, checkpoint) =>
    tokenizerDifferences(await loadedTokenizer(session, checkpoint)),
};
