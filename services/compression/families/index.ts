import { InputError } from "../errors";
import type { ModelConfig } from "./config";
import { deepseekV2 } from "./deepseek-v2";
import { deepseekV3 } from "./deepseek-v3";
import { ernieMoe } from "./ernie-moe";
import type { Family } from "./family";
import { gptOss } from "./gpt-oss";
import { gpt2 } from "./gpt2";
import { llama } from "./llama";
import { mamba2 } from "./mamba2";
import { mistral } from "./mistral";
import { mixtral } from "./mixtral";
import { nemotronH } from "./nemotron-h";
import { olmoe } from "./olmoe";
import { qwen2 } from "./qwen2";
import { qwen2Moe } from "./qwen2-moe";
import { qwen3 } from "./qwen3";
import { qwen3Moe } from "./qwen3-moe";

export const FAMILIES: readonly Family[] = [
  deepseekV2,
  deepseekV3,
  ernieMoe,
  gpt2,
  gptOss,
  llama,
  mamba2,
  mistral,
  mixtral,
  nemotronH,
  olmoe,
  qwen2,
  qwen2Moe,
  qwen3,
  qwen3Moe,
];

export function familyOf(config: ModelConfig): Family {
  const modelType = config.fields.model_type;
  const family = FAMILIES.find((candidate) => candidate.modelType === modelType);
  if (!family) {
    const supported = FAMILIES.map((candidate) => candidate.modelType).join(", ");
    throw new InputError(
      `The model type ${JSON.stringify(modelType ?? null)} in config.json is not supported. ` +
        `Use a model of one of these types: ${supported}.`,
    );
  }
  return family;
}
