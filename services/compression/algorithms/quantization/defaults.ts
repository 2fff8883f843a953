/** The defaults of `quantize` that depend on its other options, which the stage before it needs too. */
import { ANY_GGUF_TYPE } from "../../encodings";

interface Asked {
  activations?: string;
  bits?: number;
  format?: string;
  maxBytes?: number;
  rounding?: "nearest" | "gptq";
  symmetric?: boolean;
}

/** At this bit width, GPTQ has next to nothing to gain. */
const EXACT_BITS = 8;
/** From this bit width up, runtimes have their fastest kernels for symmetric grids. */
const LEAST_SYMMETRIC_BITS = 4;

export function quantizeDefaults(
  { activations, bits = 4, format = "int", maxBytes, rounding, symmetric }: Asked,
  hasData = false,
): Required<Pick<Asked, "rounding" | "symmetric">> {
  const isCoarse =
    (maxBytes ?? activations) !== undefined ||
    (bits < EXACT_BITS && !["fp8", "q8_0"].includes(format));
  // Choosing types reads calibration data, even if the model must generate it.
  const readsData = hasData || format === ANY_GGUF_TYPE;
  return {
    rounding: rounding ?? (readsData && isCoarse ? "gptq" : "nearest"),
    symmetric: symmetric ?? (bits >= LEAST_SYMMETRIC_BITS || format !== "int"),
  };
}
