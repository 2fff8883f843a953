/** Times a stage on a few layers of a model's shape, with the memory that a worker would give it. */
import type { Checkpoint } from "../../services/compression/checkpoint/checkpoint";
import { range } from "../../services/compression/numbers";
import { formatBytes } from "../../services/compression/quantities";
import { Random } from "../../services/compression/random";
import { memoryUse } from "../../services/compression/recipe/budget";
import { checkRecipe } from "../../services/compression/recipe/parse";
import { planRecipe } from "../../services/compression/recipe/plan-recipe";
import { runAlone } from "../../services/compression/recipe/run-alone";
import { localFolder } from "../../services/compression/sources/local";
import type { DataRole } from "../../services/compression/data/roles";
import type { StageSpec } from "../../services/compression/stage/method";
import type { Sample } from "../../services/compression/tensor/sample";
import { say } from "../../services/platform/say";
import { type Bench, tokensOf } from "../speed/bench";
import { secondsOf, shown } from "../speed/figures";
import type { Shape, Sizes } from "./shapes";

/** The time of a layer is taken from the difference between these two depths. */
const DEPTHS = [2, 4];

export interface Machine {
  device: "cpu" | "gpu";
  memoryBytes: number;
  sizes: Sizes;
}

function randomSamples({ layout }: Checkpoint, { length, calibrationSamples }: Sizes): Sample[] {
  const random = new Random(0, "tokens");
  return range(calibrationSamples).map(() => ({
    tokens: Uint32Array.from(range(length), () => random.integer(0, layout.vocabulary - 1)),
    firstScored: 1,
  }));
}

async function timeOurs(
  bench: Bench,
  { device, memoryBytes, sizes }: Machine,
  model: Checkpoint,
  spec: StageSpec,
): Promise<{ seconds: number; planned: number; peak: number }> {
  const calibration = {
    source: bench.text,
    samples: sizes.calibrationSamples,
    length: sizes.length,
  };
  const recipe = await checkRecipe({ model: model.path, data: { calibration }, stages: [spec] });
  const plan = await planRecipe(recipe, localFolder);
  const use = memoryUse(plan.memory[device][1], memoryBytes, device);
  const all = randomSamples(model, sizes);
  const samples = (role: DataRole): Promise<Sample[]> =>
    Promise.resolve(all.slice(0, Number(plan.data[role]?.samples)));
  const scratch = await bench.newFolder();
  return bench.withSidecar(async (session, peak) => {
    const seconds = await secondsOf(() => runAlone(session, model, spec, { samples, scratch }));
    return { seconds, planned: use.bytes + use.workBytes, peak: 1e9 * (await peak()) };
  }, use);
}

/** `baseline` is the class in plain/ that does the same work. It runs on the shallower model. */
export async function timeStage(
  bench: Bench,
  machine: Machine,
  shape: Shape,
  spec: StageSpec,
  baseline?: string,
): Promise<{ title: string; rows: string[][] }> {
  const rows = [["", "Layers", "Seconds", "Peak memory", "Planned"]];
  const times: number[] = [];
  for (const layers of DEPTHS) {
    const model = await bench.randomModel(
      { ...shape.config, num_hidden_layers: layers },
      "bfloat16",
    );
    const { seconds, planned, peak } = await timeOurs(bench, machine, model, spec);
    times.push(seconds);
    rows.push([
      "Ours",
      String(layers),
      shown(seconds),
      ...[peak, planned].map((one) => formatBytes(one)),
    ]);
    say(`  ${rows[rows.length - 1].join("  ")}`);
    if (!baseline || layers > DEPTHS[0]) continue;
    await bench.withPlain(baseline, async (plain) => {
      const tokens = tokensOf(randomSamples(model, machine.sizes));
      const theirs = await plain.call<number>("run", model.path, tokens);
      const bytes = formatBytes(1e9 * (await plain.peak()));
      rows.push(["Plain PyTorch", String(layers), shown(theirs), bytes, ""]);
    });
  }
  const perLayer = (times[1] - times[0]) / (DEPTHS[1] - DEPTHS[0]);
  const whole = times[1] + perLayer * (shape.layers - DEPTHS[1]);
  rows.push(["Ours, extrapolated", String(shape.layers), shown(whole), "", ""]);
  const { calibrationSamples, length } = machine.sizes;
  return {
    title: `${spec.method} on ${shape.name}, ${calibrationSamples} x ${length} tokens`,
    rows,
  };
}
