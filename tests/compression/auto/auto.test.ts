/** What auto lists and refuses, from shapes alone. The slow tests beside it run it. */
import { readdirSync, readFileSync } from "node:fs";
import { join } from "node:path";
import { setImmediate } from "node:timers/promises";
import { Clock } from "../../../services/compression/auto/clock";
import { Pipelines } from "../../../services/compression/auto/pipelines";
import { Search } from "../../../services/compression/auto/search";
import { bytesAt16Bits, storedBytes } from "../../../services/compression/checkpoint/storage";
import { GGML_FORMATS } from "../../../services/compression/encodings";
import { sum } from "../../../services/compression/numbers";
import { Progress } from "../../../services/compression/progress";
import { METHODS } from "../../../services/compression/recipe/methods";
import { checkRecipe } from "../../../services/compression/recipe/parse";
import { planRecipe } from "../../../services/compression/recipe/plan-recipe";
import { localFolder } from "../../../services/compression/sources/local";
import { calibrationText } from "../../support/fixtures";
import { openTiny, tinyModel } from "../../support/models";
import { fromRoot } from "../../support/paths";
import { collect } from "../../support/values";

async function plan(model, options, { before = [], ...rest } = {}) {
  const stages = [...before, { method: "auto", ...options }];
  const recipe = {
    model: tinyModel(model),
    data: { calibration: calibrationText() },
    stages,
    ...rest,
  };
  return planRecipe(await checkRecipe(recipe), localFolder);
}

async function pipelinesOf(model, maxBytes, settings = {}) {
  const { layout: input, folder: parent } = await openTiny(model);
  const constraints = {
    input,
    position: { isFirst: true, parent },
    runtime: "loader",
    ...settings,
  };
  return new Pipelines(constraints, maxBytes);
}

async function listed(model, maxBytes, settings) {
  const pipelines = await pipelinesOf(model, maxBytes, settings);
  const all = await collect(pipelines.all());
  return all.map((one) => ({
    ...one,
    kind: one.stages.map(({ method }) => method).join(),
    bytes: storedBytes(pipelines.layoutAfter(one)),
  }));
}

test("outside its search space, it names no other method", () => {
  const folder = fromRoot("services/compression/auto");
  const text = readdirSync(folder)
    .filter((name) => name !== "search-space")
    .map((name) => readFileSync(join(folder, name), "utf8"))
    .join("\n");
  expect(
    METHODS.map(({ name }) => name).filter(
      (name) => name !== "auto" && new RegExp(`\\b${name}\\b`).test(text),
    ),
  ).toEqual([]);
});

test("every pipeline fits and is a valid recipe, and the first uses nearly all of the bytes", async () => {
  const all = await listed("olmoe", 260_000);
  expect(Math.max(...all.map(({ bytes }) => bytes))).toBeLessThanOrEqual(260_000);
  expect(all[0].bytes).toBeGreaterThan(0.96 * 260_000);
  expect(all.map(({ kind }) => kind)).toEqual(
    expect.arrayContaining([
      "quantize",
      "lr-qat",
      "puzzle-moe,quantize",
      "iterative-puzzle,quantize",
      "evo-esap,quantize",
    ]),
  );
  for (const { stages } of all)
    await checkRecipe({
      model: "m",
      stages: stages.map(({ method, options, proxy }) => ({ method, ...options, ...proxy })),
    });
});

test("where memory is short, nothing that needs the whole model is listed", async () => {
  const all = await listed("olmoe", 260_000, { isOffloaded: true });
  expect(all.length).toBeGreaterThan(5);
  expect(all.flatMap(({ plans }) => plans).filter(({ plan }) => plan.wholeModel)).toEqual([]);
});

async function gridsListed(model, runtime) {
  const whole = bytesAt16Bits((await openTiny(model)).layout);
  const grids = [];
  for (const share of [0.45, 0.6, 0.9]) {
    for (const { plans } of await listed(model, Math.round(share * whole), { runtime })) {
      const { layout } = plans.at(-1).plan;
      grids.push(...[...layout.entries.keys()].flatMap((name) => layout.gridOf(name) ?? []));
    }
  }
  return grids;
}

test("for vllm, it tries only the bit widths that it runs as they are", async () => {
  const grids = await gridsListed("llama-8-layers", "vllm");
  expect(new Set(grids.map(({ options }) => options.bits))).toEqual(new Set([4, 8]));
});

test("for llama.cpp, it tries only llama.cpp's own types", async () => {
  const kinds = new Set((await gridsListed("gpt2", "llama.cpp")).map(({ kind }) => kind));
  expect(kinds.size).toBeGreaterThan(1);
  expect(GGML_FORMATS).toEqual(expect.arrayContaining([...kinds]));
});

test("while it lists, other work goes on", async () => {
  const pipelines = await pipelinesOf("olmoe", 1);
  const first = await Promise.race([pipelines.first(), setImmediate("other work")]);
  expect(first).toBe("other work");
});

/** A clock that only trials move, and trials that cost what they are said to. */
function simulated(budget, cost) {
  const clock = {
    budget,
    seconds: 0,
    progress: () => new Progress(),
    forecasting: (shown) => shown,
    savepoints: { offer: async () => {} },
  };
  async function run({ stages, isProxy, samples, seconds: limit = Infinity }) {
    const { pass = 0.01 } = cost;
    const reading = isProxy ? 0 : pass * Math.min(samples ?? 128, 128);
    const records = stages.map(({ steps = 0 }) => ({
      seconds: (reading + (isProxy ? cost.proxy : cost.full)) / stages.length + steps * cost.step,
      trainingStepSeconds: steps && cost.step,
    }));
    const seconds = sum(records.map((one) => one.seconds));
    clock.seconds += Math.min(seconds, limit);
    if (seconds > limit) return { failure: "It ran out of time." };
    return { result: { kl: 1 + clock.seconds / budget, bytes: 1, passSeconds: pass, records } };
  }
  return { clock, trials: { run }, stage: { progress: new Progress() } };
}

test.each([
  ["training can take the rest", false, { proxy: 3, full: 10, step: 1 }],
  ["no longer training fits", false, { proxy: 3, full: 18, step: 6 }],
  ["nothing can train", true, { proxy: 3, full: 10, step: 1 }],
  ["trials are long", true, { proxy: 15, full: 25, step: 1 }],
])("a search ends within a fifth of its time, where %s", async (_, isOffloaded, cost) => {
  const parts = simulated(100, cost);
  await new Search(parts, await pipelinesOf("olmoe", 260_000, { isOffloaded }), 260_000).run();
  expect(parts.clock.seconds).toBeGreaterThanOrEqual(80);
  expect(parts.clock.seconds).toBeLessThanOrEqual(120);
});

test("where all the data would take too long, a full trial reads less of it, and finishes", async () => {
  const parts = simulated(100, { proxy: 15, full: 10, step: 1, pass: 1 });
  const search = new Search(parts, await pipelinesOf("olmoe", 260_000), 260_000);
  await search.run();
  expect(search.ranking("full")[0].samples).toBe(16);
});

test("for llama.cpp, the best untrained pipeline reads all the data however short the time", async () => {
  const parts = simulated(1, { proxy: 3, full: 50, step: 1 });
  const search = new Search(
    parts,
    await pipelinesOf("gpt2", 200_000, { runtime: "llama.cpp" }),
    200_000,
  );
  await search.run();
  expect(search.finished).toMatchObject([
    { phase: "full", stages: [{ format: "gguf", rounding: "gptq" }], outcome: { result: {} } },
  ]);
  expect(search.finished[0].samples).toBeUndefined();
});

test.each([
  [60, [expect.stringMatching(/needs about .*was given/)]],
  [600, []],
])(
  "work of 200 seconds, in a budget of %i, is announced early only if it overruns",
  async (budget, expected) => {
    const notices = [];
    const stage = { progress: new Progress(({ notice }) => notice && notices.push(notice)) };
    const clock = await Clock.start(stage, budget);
    const seconds = jest.spyOn(clock, "seconds", "get");
    const progress = clock.forecasting(new Progress());
    for (const percent of [1, 2, 3, 4, 5, 6]) {
      seconds.mockReturnValue(2 * percent);
      progress.report(percent / 100);
    }
    expect(notices).toEqual(expected);
  },
);

test.each(["gpt2", "olmoe"])(
  "on %s, the smallest size that it names is the least that it takes",
  async (model) => {
    const [, least] =
      /^InputError: stages\[0\].maxBytes: .*smallest possible size is (\d+) bytes/.exec(
        await plan(model, { maxBytes: 1 }).catch(String),
      );
    expect((await plan(model, { maxBytes: Number(least) })).result.bytes).toBe(Number(least));
    await expect(plan(model, { maxBytes: least - 1 })).rejects.toThrow(least);
  },
);

test("a ratio is against 16 bits, and a runtime brings its export within the bytes", async () => {
  const { parent, result } = await plan("gpt2", {});
  expect(parent.bytesAt16Bits / result.bytes).toBeGreaterThanOrEqual(3);
  const { recipe, exports } = await plan("gpt2", { maxBytes: 200_000, runtime: "llama.cpp" });
  expect(recipe.exports).toEqual(["gguf"]);
  expect(exports.find(({ format }) => format === "gguf").bytes).toBeLessThanOrEqual(200_000);
});

test("for vllm, a size below 4 bits is met by pruning, within the export's bytes and its ranks", async () => {
  const options = { maxBytes: 300_000, runtime: "vllm" };
  const { recipe, exports, parent, result } = await plan("vllm/olmoe", options, {
    tensorParallel: 1,
  });
  expect(recipe).toMatchObject({ exports: ["vllm"], stages: [{ tensorParallel: 1 }] });
  expect(exports.find(({ format }) => format === "vllm").bytes).toBeLessThanOrEqual(300_000);
  expect(result.parameters).toBeLessThan(parent.parameters);
  await expect(plan("vllm/olmoe", options, { tensorParallel: 3 })).rejects.toThrow(/3 ranks/);
});

test.each([
  ["gpt2", { maxBytes: 1e6, ratio: 2 }, {}, /ratio: It takes the place of maxBytes/],
  ["gpt2", { ratio: 100 }, {}, /ratio: Nothing fits.*ratio of at most \d/],
  ["gpt2", {}, { exports: ["gguf"] }, /Set runtime/],
  ["gpt2", {}, { before: [{ method: "quantize" }] }, /Start from unquantized weights/],
  ["family/mamba2", { runtime: "llama.cpp" }, {}, /runtime: GGUF is written for these model types/],
])("on %s, %j with %j is refused", async (model, options, rest, message) => {
  await expect(plan(model, options, rest)).rejects.toThrow(message);
});
