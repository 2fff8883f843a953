/** That a job's charts say what its report and its checkpoint say. */
import { statSync } from "node:fs";
import { join } from "node:path";
import { JobHistory } from "../../services/api";
import { sum } from "../../services/compression/numbers";
import { readJson } from "../support/fixtures";
import { pulled, runJob, usePlatform } from "../support/platform";
import { tinyRecipe } from "../support/recipes";

usePlatform();

function chartsOf(job) {
  const history = new JobHistory(job);
  for (const event of job.events) history.add(event);
  return Object.fromEntries(
    history.steps.flatMap(({ charts }) => charts.map((one) => [one.id, one])),
  );
}

const stages = [
  { method: "evo-esap", sparsity: 0.375, generations: 3 },
  { method: "lr-qat", steps: 5, bits: 5, ranges: "minmax" },
];

test("on experts, and again when all of it comes from the cache", async () => {
  const job = await runJob(tinyRecipe("olmoe", stages));
  const charts = chartsOf(job);
  const { fitness, allocation, importance, loss, sizes } = charts;
  const { details, artifacts } = job.report.stages[0];
  const { layers } = readJson(await pulled(artifacts.mask), "mask.json");

  expect(fitness.points.at(-1)[1]).toBeCloseTo(details.fitness, 6);
  expect(fitness.references.Uniform).toBeCloseTo(details.uniformFitness, 6);
  expect(allocation.bars.Best).toEqual(details.allocation);
  expect(sum(allocation.bars.Uniform)).toBe(sum(details.allocation));
  expect(importance.marked.columns).toEqual(
    layers.map(({ scores, kept }) => [...scores.keys()].filter((at) => !kept.includes(at))),
  );
  expect(loss.points).toEqual(
    job.events.flatMap(({ figures }) => (figures?.step ? [[figures.step, figures.loss]] : [])),
  );
  const weights = statSync(join(await pulled(job.checkpoint), "model.safetensors")).size;
  expect(job.report.result.bytes).toBe(weights);
  // The rest of the file is its header.
  expect(sum(sizes.bars.Result) / weights).toBeGreaterThan(0.85);
  expect(sum(sizes.bars.Result)).toBeLessThan(weights);
  expect(sum(sizes.bars.Original)).toBe(2 * job.report.parent.parameters);

  const again = await runJob(tinyRecipe("olmoe", stages));
  expect(again.stages.map(({ cached }) => cached)).toEqual([true, true]);
  expect(chartsOf(again)).toEqual(charts);
});

test("on a dense model's channels, the least important groups are the marked ones", async () => {
  const job = await runJob(tinyRecipe("gpt2", [{ method: "evo-esap", search: "uniform" }]));
  const { importance, allocation, fitness } = chartsOf(job);
  expect(fitness).toBeUndefined();
  expect(Object.keys(allocation.bars)).toEqual(["Removed"]);
  for (const [row, values] of importance.values.entries()) {
    expect(values).toEqual(values.toSorted((a, b) => b - a));
    expect(importance.marked.columns[row]).toEqual([...values.keys()].slice(0.75 * values.length));
  }
});

test("prompts of any kind come back as given, and an unchanged model continues them alike", async () => {
  const prompts = ["Call me", "<b>\u0000\n鯨", "whale ".repeat(600)];
  const { rows } = chartsOf(await runJob(tinyRecipe("gpt2", [], { prompts }))).continuations;
  expect(rows.slice(0, 2).map(([prompt]) => prompt)).toEqual(prompts.slice(0, 2));
  expect(prompts[2].endsWith(rows[2][0])).toBe(true);
  for (const [, parent, result] of rows) expect(result).toBe(parent);
  expect(rows[0][1]).not.toBe("");

  const silent = await runJob(tinyRecipe("gpt2", [], { prompts: [] }));
  expect(chartsOf(silent).continuations).toBeUndefined();
});

test("of merged and skipped experts, with the residual stream that every job shows", async () => {
  const job = await runJob(
    tinyRecipe("olmoe", [
      { method: "puzzle-moe", sparsity: 0.25 },
      { method: "expert-skipping", meanK: 1.5, generations: 0 },
    ]),
  );
  const charts = chartsOf(job);
  const { parent, result, residualStream, stages } = job.report;
  const [merged, skipped] = stages.map(({ details }) => details);
  expect(charts.pairs.marked?.columns ?? merged.layers.map(() => [])).toEqual(
    merged.layers.map(({ pairs }) =>
      [...charts.pairs.values[0].keys()].filter((one) => !pairs.flat().includes(one)),
    ),
  );
  expect(charts["experts-run"].bars.After).toEqual(skipped.heldOut.byLayer);
  expect(skipped.heldOut.expertFlops).toEqual({ before: 6 * 6 * 64 * 32, after: 4 * 6 * 64 * 32 });
  expect(charts["stream-angle"].points).toEqual(
    residualStream.map(({ angle }, block) => [block, angle]),
  );
  expect(residualStream.filter(({ angle }) => angle > 0.1)).toHaveLength(3);
  expect(parent.residentBytes - result.residentBytes).toBe(
    merged.expertBytes.before - merged.expertBytes.after,
  );
});

test("a job that only skips is not warned that it saves no bytes", async () => {
  const { report } = await runJob(tinyRecipe("olmoe", [{ method: "expert-skipping" }]));
  expect(report.result.bytes).toBe(report.parent.bytes);
  expect(report.warnings.filter((warning) => /smaller/.test(warning))).toEqual([]);
});
