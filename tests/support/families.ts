import { FAMILIES } from "../../services/compression/families";

export const ALL_TYPES = FAMILIES.map(({ modelType }) => modelType);

/** Each is built of the same parts as another family, and families.test.ts holds it to its stock class. */
const NEAR_RELATIVES = [
  "deepseek_v2",
  "glm4_moe",
  "glm4_moe_lite",
  "glm_moe_dsa",
  "granite",
  "mistral",
  "phimoe",
  "qwen2",
  "qwen3",
  "qwen3_5_moe_text",
  "qwen3_moe",
  "qwen3_next",
  "qwen4_exp_text",
];

/** For the sweeps over every method. With ALL_FAMILIES=1 they leave none out. */
export const SWEPT_TYPES = ALL_TYPES.filter(
  (type) => process.env.ALL_FAMILIES || !NEAR_RELATIVES.includes(type),
);

export const DENSE_TYPES = [
  "gemma3_text",
  "gpt2",
  "granite",
  "llama",
  "mistral",
  "phi3",
  "qwen2",
  "qwen3",
];
