import { InputError } from "../errors";
import type { ModelConfig } from "./config";
import type { Family } from "./family";
import { gpt2 } from "./gpt2";
import { llama } from "./llama";
import { olmoe } from "./olmoe";
import { qwen3Moe } from "./qwen3-moe";

export const FAMILIES: readonly Family[] = [gpt2, llama, olmoe, qwen3Moe];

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
