import { compressedTensors } from "./compressed-tensors";
import type { ExportFormat } from "./format";
import { gguf } from "./gguf";
import type { ExportName } from "./names";
import { peft } from "./peft";
import { transformers } from "./transformers";
import { vllm } from "./vllm";

export const EXPORTS: Readonly<Record<ExportName, ExportFormat>> = {
  transformers,
  "compressed-tensors": compressedTensors,
  gguf,
  peft,
  vllm,
};
