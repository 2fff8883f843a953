import { codecOf, GRID_KINDS, newGrid } from "../../../services/compression/encodings";
import { mapValues } from "../../../services/compression/records";
import { rowsOf } from "../../../services/compression/tensor/chunks";
import { runPure } from "../../../services/compression/tensor/program";
import { Tensor } from "../../../services/compression/tensor/tensor";
import { inSession, valuesOf } from "../../support/sidecar";
import { expectClose } from "../../support/values";

describe.each(GRID_KINDS)("$name", ({ name: format, blockLength }) => {
  const shape = [6, blockLength ? 2 * blockLength : 40];
  const options = { format, bits: 4, groupSize: 16, symmetric: false };
  const grid = newGrid(options, shape, { scaleType: "F16", peak: 1 });
  const matrix = Tensor.uniform(shape, 1).mul(2).sub(1);
  const ranges = grid.ranges(matrix);

  test("fake quantization, the stored decoder and reading in chunks all give the nearest levels", async () => {
    const parts = mapValues(grid.partsOfChunks([grid.packedChunk(matrix, ranges)]), (part, name) =>
      part.cast(grid.partTypes[name].dtype),
    );
    const rows = codecOf(grid.entry()).rows((part) => rowsOf(parts[part]));
    const nearest = await valuesOf(grid.roundToNearest(matrix, ranges));
    // A tolerance of 0 is exact, but takes -0 for 0.
    expectClose(await valuesOf(grid.fakeQuantize(grid.scaled(matrix, ranges), ranges)), nearest, 0);
    expectClose(await valuesOf(runPure(grid.entry().encoding.decoder, parts)), nearest, 0);
    expectClose(await valuesOf(Tensor.concatenate([rows(0, 2), rows(2, 4)])), nearest, 0);
  });

  test("fake quantization passes gradients, and clipping blocks them", () =>
    inSession(async (session) => {
      const [scaled] = await session.trainable([
        Tensor.of([0.3, -1.2, 2 * grid.high, 2 * grid.low]),
      ]);
      expect(await session.values(grid.codes(scaled).sum().gradient(scaled))).toEqual([1, 1, 0, 0]);
    }));
});
