import { median } from "../../services/compression/numbers";
import { Progress } from "../../services/compression/progress";
import { runAlone } from "../../services/compression/recipe/run-alone";
import type { Sample } from "../../services/compression/tensor/sample";
import { type Bench, type Line, tokensOf } from "./bench";
import { secondsOf, shown, spread } from "./figures";

const STAGE = {
  bits: 4,
  groupSize: 32,
  rank: 32,
  batch: 8,
  ranges: "minmax",
  base: "float16",
  start: "nearest",
};

interface Run {
  name: string;
  /** The time of each training step but the first. */
  seconds: number[];
  peak: number;
  firstLoss: number;
}

/** Every training step uses the same samples, so the two sides' first losses can be compared. */
async function trainOurs(bench: Bench, samples: Sample[], precision: string): Promise<Run> {
  const model = await bench.dense();
  return bench.withSidecar(async (session, peak) => {
    const ends: number[] = [];
    const progress = new Progress(({ figures }) => {
      if (figures?.step) ends.push(performance.now() / 1000);
    });
    const spec = { method: "lr-qat", ...STAGE, precision, steps: bench.settings.repeats + 1 };
    const { details } = await runAlone(session, model, spec, { samples, progress });
    return {
      name: `Ours, ${precision}${precision === "auto" ? ` (${String(details.precision)})` : ""}`,
      seconds: ends.slice(1).map((end, step) => end - ends[step]),
      peak: await peak(),
      firstLoss: (details.losses as number[])[0],
    };
  });
}

async function trainPlainly(bench: Bench, samples: Sample[], bfloat16: boolean): Promise<Run> {
  const { path, layout } = await bench.dense();
  const linears = layout.linears().map(({ module, transposed }) => [module, Boolean(transposed)]);
  return bench.withPlain("Tuning", async (plain) => {
    await plain.call("open", path, linears, STAGE.bits, STAGE.groupSize, STAGE.rank);
    const step = (): Promise<number> => plain.call("step", tokensOf(samples), bfloat16);
    const firstLoss = await step();
    const seconds: number[] = [];
    while (seconds.length < bench.settings.repeats) seconds.push(await secondsOf(step));
    const name = bfloat16 ? "Plain, with BF16 autocast" : "Plain";
    return { name, seconds, peak: await plain.peak(), firstLoss };
  });
}

export const training: Line = async (bench) => {
  const model = await bench.dense();
  const { samples, hasBfloat16 } = await bench.withSidecar(async (session) => ({
    samples: await bench.samples(session, model, STAGE.batch),
    hasBfloat16: session.description.isFasterInBfloat16,
  }));
  const runs = [
    await trainPlainly(bench, samples, false),
    await trainOurs(bench, samples, "float32"),
  ];
  if (hasBfloat16) {
    runs.push(await trainPlainly(bench, samples, true), await trainOurs(bench, samples, "auto"));
  }
  const [plain] = runs;
  return {
    title: `One LR-QAT training step on ${STAGE.batch} x ${bench.settings.length} tokens`,
    rows: [
      ["", "Seconds", "Speed-up", "Peak memory, GB", "Of plain", "First loss"],
      ...runs.map(({ name, seconds, peak, firstLoss }) => [
        ...[name, spread(seconds), shown(median(plain.seconds) / median(seconds))],
        ...[shown(peak), (peak / plain.peak).toFixed(2), firstLoss.toFixed(4)],
      ]),
    ],
  };
};
