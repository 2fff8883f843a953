/** Times each fast path against its baseline: in one run, on the same threads, and repeatedly. */
import { Command, Option } from "commander";
import { table } from "../services/cli/output";
import { say } from "../services/platform/say";
import { count, exitAfter } from "./arguments";
import { Bench, type Line, type Settings } from "./speed/bench";
import { cancelling } from "./speed/cancelling";
import { candidate } from "./speed/candidate";
import { cutting, promptReading } from "./speed/channels";
import { esap } from "./speed/esap";
import { expertGeneration, expertTime } from "./speed/experts";
import { generation } from "./speed/generation";
import { channelPruning, expertPruning, PRUNING_ROWS } from "./speed/pruning";
import { bitWidths } from "./speed/bit-widths";
import { matvec } from "./speed/matvec";
import { platform } from "./speed/platform";
import { offloading } from "./speed/offloading";
import { ranks, sharding } from "./speed/ranks";
import { scaling } from "./speed/scaling";
import { search } from "./speed/search";
import { training } from "./speed/training";
import { workers } from "./speed/workers";

const LINES: Record<string, Line> = {
  candidate,
  esap,
  training,
  matvec,
  generation,
  "expert-generation": expertGeneration,
  "expert-time": expertTime,
  "prompt-reading": promptReading,
  cutting,
  platform,
  search,
  scaling,
  workers,
  offloading,
  sharding,
  cancelling,
};

/** These measure quality, and run only with `--held-out`. */
const HELD_OUT_LINES: Record<string, Line> = {
  "expert-pruning": expertPruning,
  "channel-pruning": channelPruning,
  "bit-widths": bitWidths,
  ranks,
};
const ALL_LINES = { ...LINES, ...HELD_OUT_LINES };

async function measure(names: readonly string[], settings: Settings): Promise<void> {
  await Bench.during(settings, async (bench) => {
    console.log(await bench.describe());
    for (const name of names) {
      say(`Measuring ${name}...`);
      const { title, rows } = await ALL_LINES[name](bench);
      console.log(`\n${title}\n\n${table(rows)}`);
    }
  });
}

const program = new Command("npm run bench --")
  .description("Each figure is a median, with the least and the most in brackets.")
  .addOption(new Option("--only <lines...>", "what to measure").choices(Object.keys(ALL_LINES)))
  .option("--moe <source>", "a mixture of experts (default: a small OLMoE with random weights)")
  .option("--dense <source>", "a folder, or hf:OWNER/NAME", "hf:openai-community/gpt2")
  .option("--text <file>", "text to calibrate, search and train on (default: Moby-Dick)")
  .option("--held-out <file>", "text to measure the searches' quality on")
  .option("--held-out-samples <n>", "number of samples", count, 32)
  .option("--samples <n>", "calibration samples, where quality is measured", count, 64)
  .option(
    "--sparsities <list>",
    "the shares to prune",
    (list) => list.split(",").map(Number),
    [0.25, 0.5],
  )
  .option("--rows <names...>", "the pruning rows, each as CRITERION/SEARCH", PRUNING_ROWS)
  .option("--length <tokens>", "sequence length", count, 128)
  .option("--search-samples <n>", "number of samples", count, 16)
  .option("--searches <n>", "searches at each sparsity, each with another seed", count, 4)
  .option("--repeats <n>", "repeats of each measurement", count, 5)
  .parse();

const { only, ...settings } = program.opts<Settings & { only?: string[] }>();
exitAfter(program, measure(only ?? Object.keys(settings.heldOut ? ALL_LINES : LINES), settings));
