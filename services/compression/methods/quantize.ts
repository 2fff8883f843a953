/** Rounds every block projection to a uniform grid, with no training. */
import { Type } from "@sinclair/typebox";
import type { Content } from "../formats/storage";
import {
  bitsPerWeight,
  gridOptions,
  matrixRows,
  planQuantization,
  prepareQuantization,
} from "../quantization/quantized-model";
import { choice } from "../recipe/fields";
import { slabSpans } from "../tensor/slabs";
import type { Method } from "./method";

const Options = Type.Object({
  ...gridOptions,
  rounding: choice(["nearest"], { default: "nearest", description: "How codes are chosen." }),
  symmetric: Type.Boolean({
    default: true,
    description: "An asymmetric grid adds a zero point to each group, and loses less.",
  }),
});

export const quantize: Method<typeof Options> = {
  name: "quantize",
  version: 1,
  summary: "Rounds the block projections to a min-max grid. Needs no calibration data.",
  options: Options,

  plan(input, options) {
    const isTernary = options.bits === 2 && options.symmetric;
    const advice =
      "A symmetric 2-bit grid uses three of its levels. Set symmetric: false, or use lr-qat.";
    const { layout } = planQuantization(input, options);
    return { options, layout, data: [], warnings: isTernary ? [advice] : [] };
  },

  async run({ session, input }, options) {
    const quantization = await prepareQuantization(session, input, options);
    const contents = new Map<string, Content>();
    for (const { linear, grid } of quantization.linears) {
      const rows = matrixRows(input, linear);
      const slabs = slabSpans(grid.shape).map(({ start, count }) => {
        const [slab, matrix] = [grid.slab(count), rows(start, count)];
        const ranges = slab.ranges(matrix);
        return { packed: slab.pack(slab.codes(slab.inSteps(matrix, ranges))), ranges };
      });
      contents.set(linear.weight, grid.partsOfSlabs(slabs));
    }
    const details = { bitsPerWeight: bitsPerWeight(quantization) };
    return { layout: quantization.layout, contents, details };
  },
};
