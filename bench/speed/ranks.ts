/** Two one-thread ranks against one: the speed of training, its result, and the memory of sharding. */
import type { Checkpoint } from "../../services/compression/checkpoint/checkpoint";
import { savedRevision } from "../../services/compression/checkpoint/save-checkpoint";
import { evaluate } from "../../services/compression/evaluate/evaluate";
import { median } from "../../services/compression/numbers";
import { Progress } from "../../services/compression/progress";
import { runAlone } from "../../services/compression/recipe/run-alone";
import type { StageSpec } from "../../services/compression/stage/method";
import type { SessionSettings } from "../../services/compression/tensor/session";
import { say } from "../../services/platform/say";
import type { Bench, Line } from "./bench";
import { shown } from "./figures";

const withRanks = (ranks: number): NodeJS.ProcessEnv => ({
  ESPALIER_RANKS: String(ranks),
  OMP_NUM_THREADS: "1",
});

interface Run {
  /** The median time of a training step. */
  seconds: number;
  /** The first rank's peak, in gigabytes. The others do no more than it. */
  peak: number;
  losses: number[];
  kl?: number;
}

function train(
  bench: Bench,
  model: Checkpoint,
  spec: StageSpec,
  { ranks, isJudged, ...settings }: SessionSettings & { ranks: number; isJudged?: boolean },
): Promise<Run> {
  return bench.withSidecar(
    async (session, peakSoFar) => {
      const samples = await bench.samples(session, model, bench.settings.samples);
      const ends: number[] = [];
      const progress = new Progress(({ figures }) => {
        if (figures?.step) ends.push(performance.now() / 1000);
      });
      const scratch = await bench.newFolder();
      const validation = samples.slice(0, ranks);
      const made = await runAlone(session, model, spec, { samples, progress, scratch, validation });
      const seconds = median(ends.slice(1).map((end, step) => end - ends[step]));
      const run = { seconds, peak: await peakSoFar(), losses: made.details.losses as number[] };
      if (!isJudged) return run;
      const result = await savedRevision(session, model, made, await bench.newFolder());
      const heldOut = await bench.heldOut(session, model);
      return { ...run, kl: (await evaluate(session, model, result, heldOut, new Progress())).kl };
    },
    settings,
    withRanks(ranks),
  );
}

export const ranks: Line = async (bench) => {
  const spec = { method: "lr-qat", bits: 4, steps: bench.settings.repeats + 1 };
  const rows = [["Ranks", "Seconds for a step", "Speed-up", "KL"]];
  let alone: Run | undefined;
  for (const count of [1, 2]) {
    const run = await train(bench, await bench.dense(), spec, { ranks: count, isJudged: true });
    alone ??= run;
    const figures = [run.seconds, alone.seconds / run.seconds, run.kl ?? NaN];
    rows.push([String(count), ...figures.map(shown)]);
    say(`  ${rows[rows.length - 1].join("  ")}`);
  }
  return { title: `LR-QAT on 8 x ${bench.settings.length} tokens, one thread for each rank`, rows };
};

export const sharding: Line = async (bench) => {
  const spec = { method: "finetune", loss: "ce", batch: 2, steps: 2, precision: "float32" };
  // Both sides recompute their blocks, so that the difference is that of the weights alone.
  const whole = await train(bench, await bench.moe(), spec, { ranks: 1, isShortOfMemory: true });
  const settings = { ranks: 2, isOffloaded: true, shardFolder: await bench.newFolder() };
  const sharded = await train(bench, await bench.moe(), spec, settings);
  return {
    title: `LoRA on 2 x ${bench.settings.length} tokens`,
    rows: [
      ["", "Peak of a rank, GB", "Of one rank's", "Seconds for a step", "Last loss"],
      ...Object.entries({ "One rank": whole, "Two ranks, sharded": sharded }).map(([name, run]) => [
        ...[name, shown(run.peak), (run.peak / whole.peak).toFixed(2), shown(run.seconds)],
        run.losses[run.losses.length - 1].toFixed(4),
      ]),
    ],
  };
};
