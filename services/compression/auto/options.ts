import { Type, type Static } from "@sinclair/typebox";
import { byteSize, choice, tensorParallel } from "../stage/options";

export const RUNTIMES = ["loader", "transformers", "vllm", "llama.cpp"] as const;
export type Runtime = (typeof RUNTIMES)[number];

export const DEFAULT_RATIO = 3;

export const Options = Type.Object({
  maxBytes: Type.Optional(byteSize("The size budget for the weight files.")),
  ratio: Type.Optional(
    Type.Number({
      minimum: 1,
      description: `The size budget as a compression ratio against 16 bits. With no target, it is ${DEFAULT_RATIO}.`,
    }),
  ),
  minEsap: Type.Optional(
    Type.Number({
      exclusiveMinimum: 0,
      exclusiveMaximum: 1,
      description:
        "Asks for the smallest result with at least this ESAP. Any size budget still applies.",
    }),
  ),
  minutes: Type.Number({
    minimum: 0.05,
    maximum: 10_080,
    default: 10,
    description: "How long the stage takes.",
  }),
  runtime: choice(RUNTIMES, {
    default: "loader",
    description:
      "What must load the result. `loader` is transformers with trust_remote_code, and allows the " +
      "most. `vllm` and `llama.cpp` add their exports, which fit the size budget too.",
  }),
  tensorParallel: tensorParallel("For `runtime: vllm`. Default: the recipe's."),
});

export type Settings = Static<typeof Options>;
