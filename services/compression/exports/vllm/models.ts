/** What vLLM's own model classes take. `npm run test:vllm` tests each entry there. */

interface Support {
  /** Whether it reads quantized weights. */
  quantized: boolean;
  /** Whether those may include the embeddings. */
  embeddings: boolean;
}

const ALL: Support = { quantized: true, embeddings: true };
const PLAIN_EMBEDDINGS: Support = { ...ALL, embeddings: false };

/** By `model_type`. PhiMoE is missing because vLLM leaves out its LM head's bias. */
export const TESTED_TYPES: Readonly<Partial<Record<string, Support>>> = {
  deepseek_v2: ALL,
  deepseek_v3: ALL,
  ernie4_5_moe: ALL,
  gemma3_text: ALL,
  glm4_moe: PLAIN_EMBEDDINGS,
  gpt2: { quantized: false, embeddings: false },
  granite: ALL,
  granitemoe: PLAIN_EMBEDDINGS,
  llama: ALL,
  mistral: ALL,
  mixtral: PLAIN_EMBEDDINGS,
  nemotron_h: ALL,
  olmoe: ALL,
  phi3: ALL,
  qwen2: ALL,
  qwen2_moe: ALL,
  qwen3: ALL,
  qwen3_moe: ALL,
};
