/** What the dashboard works out, apart from any page. */
import fc from "fast-check";
import { execFileSync } from "node:child_process";
import { smoothed, thinned } from "../../services/dashboard/charts/curves";
import { MEASURES, tradeOffs } from "../../services/dashboard/compare/trade-offs";
import { curlLine } from "../../services/dashboard/new-job/curl";

const SEEDED = { seed: 5, numRuns: 100 };

test("a thinned line keeps its ends, its extremes and its order, within the limit", () => {
  const values = fc.array(fc.integer(), { minLength: 1, maxLength: 400, size: "max" });
  const property = fc.property(values, fc.integer({ min: 4, max: 60 }), (ys, limit) => {
    const kept = thinned([...ys.entries()], limit);
    const [xs, keptYs] = [kept.map(([x]) => x), kept.map(([, y]) => y)];
    expect(kept.length).toBeLessThanOrEqual(limit + 1);
    expect([xs[0], xs.at(-1)]).toEqual([0, ys.length - 1]);
    expect([Math.min(...keptYs), Math.max(...keptYs)]).toEqual([Math.min(...ys), Math.max(...ys)]);
    expect(xs).toEqual([...new Set(xs)].sort((a, b) => a - b));
  });
  fc.assert(property, SEEDED);
});

test("smoothing leaves a straight line where it is, but for its ends", () => {
  const line = [...[0, 2, 4, 6, 8, 10, 12, 14, 16].entries()];
  expect(smoothed(line).map(([, y]) => y)).toEqual([3, 4, 5, 6, 8, 10, 11, 12, 13]);
});

test("a sound result is best if it has rivals on its text, and none is smaller and better", () => {
  const job = (name, bytes, kl, source = "a") => ({
    name,
    recipe: { data: { evaluation: { source, samples: 8, length: 32 } } },
    report: { result: { bytes, kl, esap: 1 - kl }, warnings: kl > 1 ? ["Heavy damage: …"] : [] },
  });
  const jobs = [
    job("large", 30, 0.1),
    job("larger", 40, 0.1),
    job("small", 10, 0.5),
    job("twin", 10, 0.5),
    job("worse", 10, 0.6),
    job("ruined", 5, 4),
    job("elsewhere", 50, 0.9, "b"),
  ];
  for (const measure of [MEASURES.kl, MEASURES.esap]) {
    const best = tradeOffs(jobs, measure).filter(({ isBest }) => isBest);
    expect(best.map(({ job }) => job.name)).toEqual(["small", "twin", "large"]);
  }
});

test("the curl line gives any name to curl as it is", () => {
  const property = fc.property(
    fc.string({ unit: fc.constantFrom(..."'\"\\$`!;\n a@") }),
    (name) => {
      const script = `curl() { printf %s "$7"; }\n${curlLine("http://gateway", { name })}`;
      expect(JSON.parse(execFileSync("sh", ["-c", script]))).toEqual({ name });
    },
  );
  fc.assert(property, { ...SEEDED, numRuns: 30 });
});
