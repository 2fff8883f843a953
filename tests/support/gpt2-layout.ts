import { describe } from "../../services/compression/families";
import { ModelConfig } from "../../services/compression/families/config";
import { Layout } from "../../services/compression/formats/layout";
import { product, sum } from "../../services/compression/numbers";

const SHAPES = [
  [768, 2304],
  [768, 768],
  [768, 3072],
  [3072, 768],
];

/** GPT-2's projections, and one tensor for all its other parameters. */
export function gpt2Layout() {
  const architecture = describe(new ModelConfig({ model_type: "gpt2" }), new Map());
  const linears = architecture.blocks.flatMap((block) =>
    block.linears.map(({ weight }, index) => [weight, { dtype: "F32", shape: SHAPES[index] }]),
  );
  const rest = 124_439_808 - sum(linears.map(([, { shape }]) => product(shape)));
  return new Layout(
    {},
    architecture,
    new Map([...linears, ["rest", { dtype: "F32", shape: [rest] }]]),
  );
}
