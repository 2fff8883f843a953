import { holdOut } from "../../../services/compression/algorithms/train/hold-out";
import { range } from "../../../services/compression/numbers";

const samplesOf = (ids) => ids.map((id) => ({ tokens: Uint32Array.of(id, 0), firstScored: 1 }));
const idsOf = (samples) => samples.map(({ tokens }) => tokens[0]);

test.each([
  [100, 800, false, 8],
  [16, 8, true, 8],
  [12, 800, false, 3],
  [20, 800, true, 2],
  [9, 800, true, 0],
  [1, 800, false, 0],
])(
  "of %i samples with %i drawn (supervised: %s), %i are held out",
  (count, drawn, isSupervised, held) => {
    const { training, validation } = holdOut(samplesOf(range(count)), [], { drawn, isSupervised });
    expect(validation).toHaveLength(held);
    expect(idsOf([...training, ...validation])).toEqual(range(count));
  },
);

test("neither calibration nor a repeated record shows a held-out sample to the model", () => {
  const pool = samplesOf([...range(8), ...range(8)]);
  const use = { drawn: 100, isSupervised: false };
  const { training, validation } = holdOut(pool, samplesOf([5, 6, 7]), use);
  expect(idsOf(validation)).toEqual([3, 4]);
  expect(idsOf(training)).toEqual([0, 1, 2, 5, 6, 7, 0, 1, 2, 5, 6, 7]);
});
