/** What `auto` tries for llama.cpp, whose own types beat every other grid that it can load. */
import { ANY_GGUF_TYPE, GGML_FORMATS, LONG_BLOCK } from "../../encodings";
import { type Candidates, type Role, sparsities } from "./candidates";

const UNIFORM = { search: "uniform" };
/** After GPTQ on these types the scales are near their best, and the default learning rate does harm. */
const DISTILLING = { mode: "full", loss: "kl", batch: 4, rate: 1e-5 };

export function forLlamaCpp(role: Role, maxBytes: number): Candidates[] {
  if (role === "recovers") return [{ method: "finetune", options: [DISTILLING], trains: true }];
  if (role === "reduces") {
    return [
      {
        method: "evo-esap",
        options: sparsities({ ...UNIFORM, units: "channels", granularity: LONG_BLOCK }),
      },
      { method: "evo-esap", options: sparsities(UNIFORM) },
    ];
  }
  const chosen = { format: ANY_GGUF_TYPE, rounding: "gptq", maxBytes };
  // Where no choice of types fits, this gives the least size that a refusal names.
  const smallest = { format: GGML_FORMATS[0], rounding: "gptq", embeddings: true, head: true };
  return [{ method: "quantize", options: [chosen, smallest] }];
}
