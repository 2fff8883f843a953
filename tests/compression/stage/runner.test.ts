import { Type } from "@sinclair/typebox";
import { existsSync } from "node:fs";
import { Progress } from "../../../services/compression/progress";
import { methodNamed } from "../../../services/compression/recipe/methods";
import { LocalStore } from "../../../services/compression/stage/local-store";
import { StageRunner } from "../../../services/compression/stage/runner";
import { newFolder } from "../../support/fixtures";
import { openTiny } from "../../support/models";
import { inSession, someSamples } from "../../support/sidecar";

/** A method that changes nothing, and notes what it is given. */
function noting(seen) {
  return {
    name: "noting",
    version: 1,
    options: Type.Object({ size: Type.Integer({ default: 1 }) }),
    plan: (layout, options) => ({ options, layout, data: ["calibration"] }),
    async run(stage) {
      const { length } = await stage.samples("calibration");
      const measured = await stage.remember(
        "count",
        "calibration",
        async () => ++seen.measurements,
      );
      seen.runs++;
      seen.scratch = await stage.newFolder();
      stage.warn("Noted.");
      stage.progress.draw({ kind: "table", id: "noted", title: "Noted", columns: [], rows: [] });
      const artifacts = [{ kind: "mask", files: { "mask.json": {} } }];
      return {
        layout: stage.input.layout,
        contents: new Map(),
        details: { length, measured },
        artifacts,
      };
    },
  };
}

async function setUp() {
  const seen = { runs: 0, measurements: 0, charts: [] };
  const store = new LocalStore(newFolder());
  const input = store.add(await openTiny("gpt2"));
  const data = {
    keyOf: async (role) => ({ role }),
    samples: (_role, session) => someSamples(session),
  };
  const runner = new StageRunner({ store, data, parent: input, seed: 1 });
  const execution = {
    inSession,
    progress: new Progress().copiedTo(({ id }) => seen.charts.push(id)),
  };
  const plan = (options = {}, trial = undefined) =>
    runner.plan(noting(seen), options, { input, trial });
  return { seen, runner, execution, plan };
}

test("a stage runs once for the same inputs, and its warnings and charts come back with it", async () => {
  const { seen, runner, execution, plan } = await setUp();
  const first = await runner.run(await plan(), execution);
  const again = await runner.run(await plan({ size: 1 }), { ...execution, inSession: undefined });
  expect(again).toEqual({ ...first, cached: true });
  expect(first).toMatchObject({ cached: false, warnings: ["Noted."], details: { length: 8 } });
  expect(Object.keys(first.artifacts)).toEqual(["checkpoint", "mask"]);
  expect(seen).toMatchObject({ runs: 1, charts: ["noted", "noted"] });
  expect(existsSync(seen.scratch)).toBe(false);
});

test("stages with other options share a measurement, and a trial on less data does not", async () => {
  const { runner, execution, plan } = await setUp();
  const trial = { samples: { calibration: 3 }, label: "tried" };
  const results = [];
  for (const request of [await plan(), await plan({ size: 2 }), await plan({}, trial)])
    results.push(await runner.run(request, execution));
  expect(results.map(({ details }) => details)).toEqual([
    { length: 8, measured: 1 },
    { length: 8, measured: 1 },
    { length: 3, measured: 2 },
  ]);
  expect(Object.keys(results[2].artifacts)).toEqual(["checkpoint"]);
});

test.each([
  ["auto", {}, 3],
  ["iterative-puzzle", { latencyShare: 0.5 }, 3],
  ["iterative-puzzle", {}, 1],
])("%s with %j has %i cache keys for three kinds of worker", async (name, options, count) => {
  const { runner, plan } = await setUp();
  const request = { ...(await plan()), method: methodNamed(name), options };
  const usual = { device: "cpu", threads: 2, isOffloaded: false };
  const keys = new Set();
  for (const worker of [usual, { ...usual, isOffloaded: true }, { ...usual, device: "cuda" }]) {
    keys.add(JSON.stringify(await new StageRunner({ ...runner.job, worker }).keyOf(request)));
  }
  expect(keys.size).toBe(count);
});

test("an unstored result lasts as long as it is measured", async () => {
  const { runner, execution, plan } = await setUp();
  const { measured } = await runner.runUnstored(await plan(), execution, async ({ path }) => ({
    path,
    existed: existsSync(path),
  }));
  expect([measured.existed, existsSync(measured.path)]).toEqual([true, false]);
});
