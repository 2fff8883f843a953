import fc from "fast-check";
import { evolve } from "../../../../services/compression/algorithms/search/evolution";
import { searchFast } from "../../../../services/compression/algorithms/search/fast";
import { bestSplits } from "../../../../services/compression/algorithms/search/knapsack";
import { Scoreboard } from "../../../../services/compression/algorithms/search/scoreboard";
import { SearchSpace } from "../../../../services/compression/algorithms/search/space";
import { range, sum } from "../../../../services/compression/numbers";
import { Progress } from "../../../../services/compression/progress";
import { Random } from "../../../../services/compression/random";

const OPTIONS = { population: 32, elites: 4, generations: 50, maxShift: 4, maxMoves: 3 };

const paperSearch = (board, _fitness, ...rest) => evolve(board, ...rest);

/** The estimate is each layer's damage alone, which misses what layers do to each other. */
function fastSearch(board, fitness, ...rest) {
  const none = board.space.caps.map(() => 0);
  const curves = board.space.caps.map((cap, layer) =>
    range(cap + 1).map((count) => Math.abs(fitness(none.with(layer, count)))),
  );
  return searchFast(board, curves, ...rest);
}

async function search(strategy, space, fitness, seed = 42) {
  const scored = [];
  const board = new Scoreboard(space, async (allocations) => {
    scored.push(...allocations);
    return allocations.map(fitness);
  });
  await strategy(board, fitness, OPTIONS, new Random(seed, "search"), new Progress());
  return { ...board.best, scored };
}

/** Damage that grows with the square of what a layer loses, and that neighbours compound. */
function damageWith(fragility) {
  return (allocation) =>
    -sum(allocation.map((n, at) => fragility[at] * n * n + 0.05 * n * (allocation[at + 1] ?? 0)));
}

const spaces = fc
  .array(fc.integer({ min: 0, max: 12 }), { minLength: 1, maxLength: 8 })
  .chain((caps) =>
    fc.integer({ min: 0, max: sum(caps) }).map((budget) => new SearchSpace(caps, budget)),
  );

test("every start and every child meets the budget and the caps", () => {
  const property = fc.property(spaces, fc.nat(), (space, seed) => {
    const random = new Random(seed, "test");
    for (const start of [space.uniform(), ...space.patterned(), space.random(random)]) {
      for (const allocation of [start, space.mutate(start, OPTIONS, random)]) {
        expect(sum(allocation)).toBe(space.budget);
        expect(allocation.every((count, at) => count >= 0 && count <= space.caps[at])).toBe(true);
      }
    }
  });
  fc.assert(property, { seed: 4, numRuns: 200 });
});

test("the starts lean as they are named", () => {
  const space = new SearchSpace([12, 12, 12], 12);
  expect([space.uniform(), ...space.patterned()]).toEqual([
    [4, 4, 4],
    [7, 4, 1],
    [3, 6, 3],
    [1, 4, 7],
  ]);
});

describe.each([
  ["paper", paperSearch],
  ["fast", fastSearch],
])("the %s search", (_name, strategy) => {
  test("agrees with brute force on three layers capped at 3, with a budget of 4", async () => {
    const space = new SearchSpace([3, 3, 3], 4);
    const triples = range(64).map((n) => [n & 3, (n >> 2) & 3, n >> 4]);
    const feasible = triples.filter((allocation) => space.contains(allocation));
    expect(feasible).toHaveLength(12);

    const weights = fc.array(fc.integer({ min: 1, max: 100 }), { minLength: 3, maxLength: 3 });
    const property = fc.asyncProperty(weights, async (fragility) => {
      const fitness = damageWith(fragility);
      expect((await search(strategy, space, fitness)).fitness).toBe(
        Math.max(...feasible.map(fitness)),
      );
    });
    await fc.assert(property, { seed: 5, numRuns: 20 });
  });

  test("ends within the budget and never below uniform, even when fitness is noise", async () => {
    const property = fc.asyncProperty(spaces, async (space) => {
      const noise = (allocation) => new Random(0, allocation.join()).integer(0, 1000);
      const { allocation, fitness, scored } = await search(strategy, space, noise);
      expect(space.contains(allocation)).toBe(true);
      expect(fitness).toBeGreaterThanOrEqual(noise(space.uniform()));
      expect(new Set(scored.map(String)).size).toBe(scored.length);
    });
    await fc.assert(property, { seed: 6, numRuns: 25 });
  });

  test.each([
    [[5], 3, [3]],
    [[3, 3], 0, [0, 0]],
    [[3, 2], 5, [3, 2]],
  ])("returns the only allocation of caps %j and budget %i", async (caps, budget, only) => {
    expect((await search(strategy, new SearchSpace(caps, budget), () => 1)).allocation).toEqual(
      only,
    );
  });

  test("follows its seed", async () => {
    const run = (seed) =>
      search(
        strategy,
        new SearchSpace([12, 12, 12, 12, 12], 30),
        damageWith([1, 5, 2, 4, 3]),
        seed,
      );
    expect(await run(1)).toEqual(await run(1));
  });
});

/** As in real models, a unit may cost far more or less than its place in the order suggests. */
function raggedDamage(seed) {
  const random = new Random(seed, "costs");
  const costs = range(8).map(() => range(12).map((unit) => (unit + 4) * random.integer(20, 180)));
  return (allocation) => -sum(allocation.map((n, layer) => sum(costs[layer].slice(0, n))));
}

test("the dynamic programme lists the best splits in order, as brute force does", () => {
  const layers = fc.array(
    fc.array(fc.integer({ min: -50, max: 50 }), { minLength: 1, maxLength: 4 }),
    { minLength: 1, maxLength: 4 },
  );
  const property = fc.property(layers, fc.nat({ max: 8 }), (gains, shares) => {
    const all = gains.reduce(
      (splits, own) => splits.flatMap((split) => own.map((_, n) => [...split, n])),
      [[]],
    );
    const gainOf = (split) => sum(split.map((n, layer) => gains[layer][n]));
    const expected = all
      .filter((split) => sum(split) === shares)
      .map(gainOf)
      .sort((a, b) => b - a);
    const found = bestSplits(gains, shares, 5);
    expect(found.map(gainOf)).toEqual(expected.slice(0, 5));
    expect(found.map(sum)).toEqual(found.map(() => shares));
  });
  fc.assert(property, { seed: 11, numRuns: 200 });
});

test("the fast search weighs very wide layers in strides, and still meets the budget", async () => {
  const space = new SearchSpace([11_007, 11_007, 11_007], 9001, [11_008, 11_008, 11_008]);
  const { allocation, scored } = await search(
    fastSearch,
    space,
    (counts) => -sum(counts.map((n, at) => 2 ** at * n * n)),
  );
  expect(sum(allocation)).toBe(9001);
  // The best shares are 4, 2 and 1 sevenths.
  allocation.forEach((count, layer) =>
    expect(Math.abs(count - (9001 * 2 ** (2 - layer)) / 7)).toBeLessThan(150),
  );
  expect(scored.length).toBeLessThanOrEqual(20);
});

test.each([
  ["smooth", damageWith([9, 2, 1, 1.5, 1.2, 2.5, 3, 5])],
  ...range(4).map((seed) => ["ragged", raggedDamage(seed)]),
])(
  "on %s curves the fast search matches the paper's in at most 20 scorings",
  async (_kind, fitness) => {
    const space = new SearchSpace(Array(8).fill(12), 64, Array(8).fill(16));
    const [paper, fast] = [
      await search(paperSearch, space, fitness),
      await search(fastSearch, space, fitness),
    ];
    expect(fast.fitness).toBeGreaterThanOrEqual(paper.fitness);
    expect(fast.scored.length).toBeLessThanOrEqual(20);
  },
);
