import { quantizeByGptq } from "../../algorithms/quantization/gptq-model";
import { type Quantization, quantizeByRtn } from "../../algorithms/quantization/quantized-model";
import type { Content } from "../../checkpoint/storage";
import type { Stage } from "../../stage/method";
import { powerOf, type Settings } from "./options";

/** Gives each weight's parts, by GPTQ where that is asked for and possible, and otherwise by RTN. */
export async function quantizeWeights(
  stage: Stage,
  quantization: Quantization,
  settings: Settings,
): Promise<{ contents: Map<string, Content>; details?: Record<string, unknown> }> {
  const power = powerOf(settings);
  const gptq =
    settings.rounding === "gptq"
      ? await quantizeByGptq(stage, quantization, {
          ...settings,
          power,
          fits: settings.ranges === "fit",
        })
      : undefined;
  const contents = new Map<string, Content>();
  for (const one of quantization.linears) {
    const { weight } = one.linear;
    contents.set(weight, gptq?.contents.get(weight) ?? quantizeByRtn(stage.input, one, power));
  }
  return { contents, details: gptq?.details };
}
