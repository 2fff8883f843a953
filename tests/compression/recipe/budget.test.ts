import { leastMemoryByRanks, memoryUse } from "../../../services/compression/recipe/budget";

const GB = 1e9;
const scoring = { whole: 100 * GB, paged: 10 * GB, perToken: 1e6 };
const training = { whole: 100 * GB, sharded: { fixed: 20 * GB, divided: 80 * GB }, perToken: 1e6 };

test("an offloaded step fills its budget but for the margin", () => {
  expect(memoryUse(scoring, 65 * GB)).toMatchObject({
    spareBytes: 40 * GB,
    tokensPerBatch: 2048,
    bytes: 50 * GB,
  });
  expect(memoryUse(scoring, 65 * GB, "gpu")).toMatchObject({
    spareBytes: 30 * GB,
    workBytes: 10 * GB,
    tokensPerBatch: 8192,
  });
});

test("a GPU's batches grow with its room, up to a limit", () => {
  const tokensUnder = (budget) => memoryUse(scoring, budget * GB, "gpu").tokensPerBatch;
  expect([0, 130, 134, 1000].map(tokensUnder)).toEqual([2048, 2048, 4096, 32768]);
});

test("only a group shards, and only a step that may not fit", () => {
  expect(memoryUse(training, 80 * GB, "gpu")).toMatchObject({
    isOffloaded: false,
    isSharded: false,
  });
  expect(memoryUse(training, 80 * GB, "gpu", 4)).toMatchObject({
    isOffloaded: true,
    isSharded: true,
    spareBytes: 0,
  });
  expect(memoryUse(training, 140 * GB, "gpu", 4).isSharded).toBe(false);
  expect(leastMemoryByRanks([scoring, training], 2)).toEqual([100 * GB, 60 * GB]);
  expect(leastMemoryByRanks([scoring], 2)).toEqual([]);
});
