import { summaryOf } from "../../../services/compression/recipe/plan-summary";
import { stepsOf } from "../../../services/compression/recipe/steps";
import { readPlan } from "../../../services/compression/recipe/stored-plan";

function format1(stages, rest = {}) {
  const planned = stages.map(({ method }) => ({ method, data: [] }));
  const plan = {
    recipe: { stages },
    parent: { bytes: 8 },
    stages: planned,
    data: {},
    warnings: [],
  };
  return { format: 1, ...plan, memoryBytes: 900, ...rest };
}

test("a plan of format 1 keeps its steps' memory, and loses the peaks that follow from it", () => {
  const memory = {
    cpu: [{ whole: 900, paged: 5 }, { whole: 7 }],
    gpu: [{ whole: 4 }, { whole: 3 }],
  };
  const stored = format1([], {
    gpuMemoryBytes: 4,
    memory,
    tasks: [],
    exports: [{ format: "gguf" }],
  });
  const { memoryBytes, gpuMemoryBytes, ...kept } = stored;
  expect(readPlan(stored)).toEqual({ ...kept, format: 2 });
  expect(summaryOf(readPlan(stored)).memoryBytes).toBe(memoryBytes);
  expect(readPlan(stored).memory.gpu[0].whole).toBe(gpuMemoryBytes);
});

test("a plan with one peak gives it to every step", () => {
  const plan = readPlan(format1([{ method: "quantize" }]));
  expect(stepsOf(plan).map(({ kind }) => kind)).toEqual(["prepare", "stage", "evaluate"]);
  const peaks = Array(3).fill({ whole: 900 });
  expect(plan).toMatchObject({ memory: { cpu: peaks, gpu: peaks }, tasks: [], exports: [] });
});

test("a plan of format 1 learns which stages only add adapters", () => {
  const { stages } = readPlan(
    format1([
      { method: "finetune", mode: "lora", merge: false },
      { method: "lora-quant", adapter: "artifact:a" },
      { method: "finetune", mode: "lora", merge: true },
      { method: "finetune", mode: "full" },
    ]),
  );
  expect(stages.map(({ onlyAddsAdapters }) => onlyAddsAdapters)).toEqual([
    true,
    true,
    false,
    false,
  ]);
});

test("a newer release's plan is refused", () => {
  expect(() => readPlan({ format: 3 })).toThrow(/format 3.*Upgrade Espalier/);
});
