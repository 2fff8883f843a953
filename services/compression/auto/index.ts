/** Finds the pipeline that loses the least quality within a size budget and a time budget. */
import { bytesAt16Bits, storedBytes } from "../checkpoint/storage";
import { InputError } from "../errors";
import type { ExportName } from "../exports/names";
import type { Layout } from "../model/layout";
import { formatBytes, formatDuration } from "../quantities";
import type { Stage, StagePlan } from "../stage/method";
import type { Runnable } from "../stage/runner";
import { drawTrials } from "./charts";
import { Clock, TIME_TOLERANCE } from "./clock";
import { describeChoice } from "./describe";
import { DEFAULT_RATIO, Options, type Settings } from "./options";
import { type Constraints, EXPORT_FOR, type Pipeline, Pipelines } from "./pipelines";
import { type FinishedTrial, type ScoredTrial, Search, secondsOf, untrained } from "./search";
import { type Trial, TRIAL_ROLES, Trials } from "./trials";

const RUNNERS_UP = 5;
/** Training draws from this many samples, if the original model has to generate them. */
const TRAINING_SAMPLES = 256;
/** The search for the least size ends at this share of the time, or once its bounds are this close. */
const SIZE_SEARCH = { share: 0.5, closeness: 1.04 };
/** Trials must lose this much less than `minEsap` allows, since other text will judge the result. */
const ESAP_MARGIN = 0.1;

function trialEsapFor(minEsap: number): number {
  return minEsap + ESAP_MARGIN * (1 - minEsap);
}

function trains({ stages }: Trial): boolean {
  return stages.some(({ steps }) => Number(steps) > 0);
}

function bytesAllowed(input: Layout, { maxBytes, ratio, minEsap }: Settings): number {
  if (maxBytes !== undefined && ratio !== undefined)
    throw new InputError("It takes the place of maxBytes. Give one of them.", "ratio");
  return (
    maxBytes ??
    Math.floor(bytesAt16Bits(input) / (ratio ?? (minEsap === undefined ? DEFAULT_RATIO : 1)))
  );
}

async function firstPipeline(
  pipelines: Pipelines,
  { input }: Constraints,
  { ratio, runtime }: Settings,
): Promise<Pipeline> {
  const first = await pipelines.first();
  if (first) return first;
  const leastBytes = await pipelines.leastBytes();
  if (leastBytes === Infinity) {
    const refusal = await pipelines.refusal();
    if (refusal) throw new InputError(refusal, "runtime");
    throw new InputError(
      runtime === "loader"
        ? "No method can make this model smaller at this point. Start from unquantized weights."
        : `No method makes this model smaller in a form that ${runtime} loads. Use runtime: loader.`,
    );
  }
  const least = `The smallest possible size is ${leastBytes} bytes (${formatBytes(leastBytes)}).`;
  if (ratio === undefined)
    throw new InputError(`Nothing fits. ${least} Allow at least that.`, "maxBytes");
  const most = Math.floor((100 * bytesAt16Bits(input)) / leastBytes) / 100;
  throw new InputError(`Nothing fits. ${least} Use a ratio of at most ${most}.`, "ratio");
}

function constraintsOf(
  { input, parent, session }: Stage,
  { runtime, tensorParallel }: Settings,
): Constraints {
  const position = { isFirst: input === parent, parent: parent.folder };
  return {
    input: input.layout,
    position,
    runtime,
    tensorParallel,
    isOffloaded: session.isOffloaded,
  };
}

/** Bisects for the fewest bytes in which the likeliest pipeline keeps the ESAP, before any training. */
async function leastBytesFor(
  minEsap: number,
  most: number,
  searchUnder: (bytes: number) => { search: Search; pipelines: Pipelines },
  clock: Clock,
): Promise<number> {
  let [low, high] = [most / 16, most];
  while (high > SIZE_SEARCH.closeness * low && clock.until(SIZE_SEARCH.share) > 0) {
    const bytes = Math.round(Math.sqrt(low * high));
    const { search, pipelines } = searchUnder(bytes);
    const pipeline = await pipelines.first();
    const [trial] = pipeline
      ? await search.runTogether("full", [untrained(pipeline, clock.until(SIZE_SEARCH.share))])
      : [];
    const result = trial && "result" in trial.outcome ? trial.outcome.result : undefined;
    if (result && result.esap >= trialEsapFor(minEsap)) high = Math.min(bytes, result.bytes);
    else low = bytes;
  }
  return high;
}

/**
 * Full trials rank before proxy trials. With `minEsap`, the smallest result that reaches it leads.
 */
function ranked(search: Search, { minEsap }: Settings): ScoredTrial[] {
  const all = [...search.ranking("full", "trained"), ...search.ranking("proxy")];
  const isBetterProxy = ({ isProxy, outcome }: ScoredTrial): boolean =>
    isProxy && outcome.result.kl < all[0].outcome.result.kl;
  const byLoss = [...new Set([...all.filter(isBetterProxy), ...all])];
  if (minEsap === undefined) return byLoss;
  const passing = byLoss.filter(({ outcome }) => outcome.result.esap >= trialEsapFor(minEsap));
  return [
    ...new Set([
      ...passing.sort((a, b) => a.outcome.result.bytes - b.outcome.result.bytes),
      ...byLoss,
    ]),
  ];
}

function settledOptions({ stages, pipeline }: ScoredTrial): object[] {
  return stages.map((stage, at) => ({ ...(pipeline.plans[at].plan.options as object), ...stage }));
}

function summaryOf({ phase, stages, outcome: { result } }: ScoredTrial): object {
  return {
    phase,
    stages,
    bytes: result.bytes,
    kl: result.kl,
    esap: result.esap,
    seconds: secondsOf(result),
  };
}

/** What only `auto` tells a recipe's planner. */
export interface AutoPlan extends StagePlan<Settings> {
  /** The stages of one likely pipeline, from which `auto`'s memory is predicted. */
  tries: Pipeline["plans"];
  /** The job writes these exports too, whether or not its recipe lists them. */
  exports: ExportName[];
}

export function isAutoPlan(plan: StagePlan<unknown>): plan is AutoPlan {
  return "tries" in plan;
}

export const auto: Runnable = {
  name: "auto",
  version: 4,
  summary:
    "Makes the model fit a size: tries pipelines of the other methods, and spends the rest of its time on the best.",
  options: Options,
  mainOptions: ["maxBytes", "minutes", "runtime"],
  dependsOnWorker: () => true,

  async plan(input, given: Settings, _sources, position): Promise<AutoPlan> {
    const { runtime, tensorParallel = position.tensorParallel } = given;
    const settings = { ...given, ...(runtime === "vllm" && tensorParallel && { tensorParallel }) };
    const constraints = { input, position, runtime, tensorParallel };
    const allowed = bytesAllowed(input, settings);
    const pipelines = new Pipelines(constraints, allowed);
    const first = await firstPipeline(pipelines, constraints, settings);
    const format = EXPORT_FOR[settings.runtime];
    const fitsAlready = settings.minEsap === undefined && storedBytes(input) <= allowed;
    return {
      options: settings,
      layout: pipelines.layoutAfter(first),
      data: TRIAL_ROLES,
      usesParent: true,
      trainingSamples: TRAINING_SAMPLES,
      tries: (await pipelines.withRecovery(first)).plans,
      exports: format ? [format] : [],
      unevenness: settings.runtime === "loader" ? "Set runtime to what must load it." : undefined,
      warnings: fitsAlready
        ? [
            "The model already fits the size budget. It is compressed anyway, with the mildest settings.",
          ]
        : [],
    };
  },

  async assist(stage, settings: Settings) {
    const trials = await Trials.open(stage, constraintsOf(stage, settings));
    return (trial) => trials.run(trial as Trial);
  },

  async run(stage, settings: Settings) {
    const clock = await Clock.start(stage, 60 * settings.minutes);
    const constraints = constraintsOf(stage, settings);
    const trials = await Trials.open({ ...stage, savepoints: clock.savepoints }, constraints);
    const finished: FinishedTrial[] = [];
    function searchUnder(bytes: number): { search: Search; pipelines: Pipelines } {
      const pipelines = new Pipelines(constraints, bytes);
      return {
        pipelines,
        search: new Search({ stage, trials, clock }, pipelines, bytes, finished),
      };
    }
    const { minEsap } = settings;
    const allowed = bytesAllowed(constraints.input, settings);
    const { search } = searchUnder(
      minEsap === undefined ? allowed : await leastBytesFor(minEsap, allowed, searchUnder, clock),
    );
    await search.run();

    const [winner, ...others] = ranked(search, settings);
    const { records, esap } = winner.outcome.result;
    const checkpoint =
      winner.outcome.result.checkpoint ??
      (await trials.keep(winner, clock.progress("storing the best proxy trial")));
    trials.showOnly(winner);
    drawTrials(stage.progress, finished, winner);
    clock.progress(
      `chose ${winner.stages.map(({ method }) => method).join(", ")}, from a ${winner.phase} trial`,
    );
    records.flatMap(({ warnings }) => warnings).forEach((warning) => stage.warn(warning));
    if (search.ranking("full", "trained").length === 0)
      stage.warn(
        "There was time only for quick trials on little data. More minutes would give a better result.",
      );
    if (minEsap !== undefined && esap < minEsap)
      stage.warn(
        `No result reached an ESAP of ${minEsap}. This is the closest, at ${esap.toFixed(4)}.`,
      );
    if (clock.until(TIME_TOLERANCE) < 0)
      stage.warn(
        `auto took ${formatDuration(clock.seconds)}, which is over its time. Even one pipeline needs about that.`,
      );

    const samples = Object.entries(trials.countsFor(winner)).map(
      ([role, count]) => [role, { samples: count }] as const,
    );
    return {
      ...(await stage.runner.job.store.checkpointOf(checkpoint)).asRevision(),
      details: {
        recipe: { stages: winner.stages, data: Object.fromEntries(samples) },
        winner: {
          ...summaryOf(winner),
          options: settledOptions(winner),
          details: records.map(({ details }) => details),
        },
        runnersUp: others.slice(0, RUNNERS_UP).map(summaryOf),
        tried: finished.length,
        searchSeconds: clock.seconds,
        maxBytes: minEsap === undefined || settings.ratio ? allowed : settings.maxBytes,
        isTrainingDropped: finished.some(trains) && !trains(winner),
      },
    };
  },

  describe: describeChoice,
};
