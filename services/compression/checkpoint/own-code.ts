/** Espalier never runs a model's own code, so it takes a model only if the stock class is that code. */
import { InputError } from "../errors";
import type { ModelConfig } from "../families/config";
import { isObject } from "../sources/folder";

/**
 * These types were published with code that transformers then took in, and their configs still name
 * it. For any other type, code under the stock class's name is a changed copy of that class.
 */
const FIRST_PUBLISHED_WITH_CODE =
  /^(afmoe|deepseek_|dots1|ernie4_5|exaone|falcon$|hunyuan_|hyperclovax|jamba|kimi_|laguna|mimo_|minicpm3|minimax|mpt$|nemotron_h|phi|solar_open|stablelm|youtu)/;

function isTakenIn(autoMap: unknown, { type, textType }: ModelConfig): boolean {
  const targets = isObject(autoMap) ? autoMap : {};
  const target = targets.AutoModelForCausalLM ?? targets.AutoModelForImageTextToText;
  const hasStockName = typeof target === "string" && target.endsWith(`.${type.className}`);
  return hasStockName && FIRST_PUBLISHED_WITH_CODE.test(textType);
}

export function refuseOwnCode(fields: Record<string, unknown>, config: ModelConfig): void {
  if (!fields.auto_map || fields.espalier || isTakenIn(fields.auto_map, config)) return;
  throw new InputError(
    "The model brings its own code (config.json has auto_map), which Espalier never runs, and " +
      `transformers' ${config.type.className} may compute something else. If you know that it ` +
      "computes the same, remove auto_map from a local copy.",
  );
}
