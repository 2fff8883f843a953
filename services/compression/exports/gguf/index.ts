/** GGUF files, which llama.cpp reads. Quantized weights keep their codes and scales. */
import { copyFile, writeFile } from "node:fs/promises";
import { join } from "node:path";
import type { Checkpoint } from "../../checkpoint/checkpoint";
import { licenceFiles } from "../../checkpoint/model-files";
import type { Layout } from "../../model/layout";
import { sum } from "../../numbers";
import { type Placed, placedChunks, writeTensorFile } from "../../weight-files/tensor-file";
import type { ExportFormat } from "../format";
import { GGUF_FILE, OLLAMA_FILE } from "../names";
import { BY_MODEL_TYPE } from "./architectures";
import { exportedOf, filesOf, type GgufFile, targetOf } from "./contents";
import { sizeWarnings } from "./size-warnings";
import { loadedTokenizer, tokenizerInFiles } from "./tokenizer";
import { tokenizingWarnings } from "./tokenizer-check";
import { tokenizerDifferences } from "./tokenizer-differences";
import { requireVocabulary } from "./vocabulary";

/** The hub's client refuses to download a file of more than 50 GB. */
const MOST_FILE_BYTES = 48e9;

function refusalOfGrids(layout: Layout): string | undefined {
  const grids = [...layout.entries.keys()].map((name) => layout.gridOf(name));
  const kind = grids.find((grid) => grid && grid.kind !== "int" && !grid.blocks)?.kind;
  return (
    kind &&
    `This export has no GGUF type for ${kind} weights, and in FP32 they would be larger than the original's. Set format: q4_k, or export compressed-tensors.`
  );
}

function towerWarnings({ entries, architecture }: Layout): string[] {
  const left = [...entries.keys()].filter((name) => !architecture.isOfLanguageModel(name));
  if (left.length === 0) return [];
  return [
    `The GGUF export holds the language model alone. It leaves out ${left.length} tensors, such as ${left[0]}.`,
  ];
}

function* batchesOf({ tensors, offsets }: GgufFile, checkpoint: Checkpoint): Generator<Placed[]> {
  for (const [index, tensor] of tensors.entries())
    yield placedChunks(tensor.shape, tensor.rows(checkpoint), offsets[index], tensor.bytes);
}

export function ggufFormat(mostFileBytes = MOST_FILE_BYTES): ExportFormat {
  return {
    version: 3,
    embedsTokenizer: true,
    holds: ({ onlyWidthsDiffer = false }, { config }) =>
      onlyWidthsDiffer && BY_MODEL_TYPE.get(config.model_type)?.forUnevenWidths !== undefined,

    async refusal(layout, files) {
      if (!BY_MODEL_TYPE.has(layout.config.model_type)) {
        return `GGUF is written for these model types: ${[...BY_MODEL_TYPE.keys()].join(", ")}. Export transformers, and convert that with llama.cpp.`;
      }
      const fields = targetOf(layout).unsupportedFields(exportedOf(layout));
      const unsupported = Object.keys(fields).find((field) => fields[field]);
      if (unsupported) {
        return `llama.cpp would not follow this model's ${unsupported}, and would compute something else. Export transformers instead.`;
      }
      requireVocabulary(await tokenizerInFiles(files, layout));
      return refusalOfGrids(layout);
    },

    async plan(layout, folder) {
      const [model, tokenizer] = [exportedOf(layout), await tokenizerInFiles(folder, layout)];
      const files = filesOf(model, tokenizer, mostFileBytes);
      const tensors = files.flatMap((file) => file.tensors);
      return {
        bytes: sum(files.map(({ bytes }) => bytes)),
        warnings: [
          ...tokenizerDifferences(tokenizer),
          ...sizeWarnings(tensors),
          ...towerWarnings(layout),
          ...(targetOf(layout).warnings?.(model) ?? []),
        ],
        hasUnsupportedBits: tensors.some(({ isPadded }) => isPadded),
      };
    },

    async write(session, checkpoint, target, progress) {
      const tokenizer = await loadedTokenizer(session, checkpoint);
      const files = filesOf(exportedOf(checkpoint.layout), tokenizer, mostFileBytes);
      for (const [index, file] of files.entries()) {
        await writeTensorFile(
          session,
          join(target, file.name),
          file,
          batchesOf(file, checkpoint),
          (share) => progress.report((index + share) / files.length),
        );
      }
      // Ollama imports only a model of one file.
      if (files.length === 1) await writeFile(join(target, OLLAMA_FILE), `FROM ./${GGUF_FILE}\n`);
      for (const { path } of licenceFiles(checkpoint.folder))
        await copyFile(join(checkpoint.path, path), join(target, path));
    },

    async review(session, checkpoint) {
      const tokenizer = await loadedTokenizer(session, checkpoint);
      return [
        ...tokenizerDifferences(tokenizer),
        ...(await tokenizingWarnings(session, checkpoint, tokenizer)),
      ];
    },
  };
}

export const gguf = ggufFormat();
