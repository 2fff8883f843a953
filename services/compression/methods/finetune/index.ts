/**
 * LoRA: Low-Rank Adaptation of Large Language Models
 * https://arxiv.org/abs/2106.09685
 *
 * Fine-tunes a model with LoRA or in full, or recovers a compressed model's quality. A compressed
 * model stays compressed.
 */
import { fullTuning } from "../../algorithms/train/full-tuning";
import {
  BYTES_PER_TRAINED_VALUE,
  ModelTuning,
  planTuning,
} from "../../algorithms/train/model-tuning";
import type { Trained } from "../../algorithms/train/train";
import type { Tunable } from "../../algorithms/train/tunable";
import { product, range } from "../../numbers";
import { seedFor } from "../../random";
import type { Method, Stage } from "../../stage/method";
import { trainingPhrase } from "../../stage/wording";
import { within } from "../../stage/savepoints";
import type { Tensor } from "../../tensor/tensor";
import { lora } from "./lora";
import { Options, type Settings, settle } from "./options";

const MODES = { lora, full: fullTuning };

/** Computing a weight and its gradient takes this many FP32 copies of the weight at a time. */
const COPIES_OF_A_WEIGHT = 4;

/** Trains one run. The trained values outlive the run, but the optimizer's state is freed. */
function trainOnce(
  stage: Stage,
  tuning: ModelTuning,
  tunable: Tunable,
  settings: Settings,
  run: number,
): Promise<{ values: Tensor[]; trained: Trained }> {
  const { runs, rate: learningRate } = settings;
  const name = `run ${run + 1}`;
  const progress = stage.progress.part(
    run / runs,
    (run + 1) / runs,
    runs > 1 ? `training, ${name} of ${runs}` : "training",
  );
  return stage.session.nested(async (session) => {
    const values = await session.trainable(tunable.start(stage.seed));
    const groups = [...new Set(tunable.paces)].map((pace) => ({
      parameters: values.filter((_, at) => tunable.paces[at] === pace),
      rate: learningRate * pace,
    }));
    const trained = await tuning.train(
      { overlays: tunable.overlays(values), groups, steps: settings.steps, recomputeWeights: true },
      progress,
      {
        session,
        seed: seedFor(stage.seed, name),
        savepoints: within(stage.savepoints, name),
      },
    );
    return { values: await stage.session.keep(values.map((value) => value.detach())), trained };
  });
}

export const finetune: Method<typeof Options, Settings> = {
  name: "finetune",
  version: 3,
  summary:
    "Fine-tunes with LoRA or in full, on text or by distilling from the original model. It recovers a " +
    "compressed model's quality, and keeps it compressed.",
  options: Options,
  mainOptions: ["mode", "steps", "rank", "loss"],

  plan(input, options, _sources, { isFirst }) {
    const settings = settle(input, options, isFirst);
    const { layout, trainedValues, heldBytes, warnings } = MODES[settings.mode].plan(
      input,
      settings,
    );
    if (isFirst && settings.loss === "kl" && settings.steps > 0) {
      warnings.push(
        "In a first stage the model is still the original model, so there is nothing to distil. Use loss: ce.",
      );
    }
    const largest = Math.max(
      ...input.linears().map((linear) => product(input.matrixShape(linear))),
    );
    const tuning = planTuning(settings);
    return {
      ...tuning,
      options: settings,
      layout,
      trainingSamples: tuning.trainingSamples * settings.runs,
      trainingLength: settings.length,
      onlyAddsAdapters: settings.mode === "lora" && !settings.merge,
      workingBytes:
        (BYTES_PER_TRAINED_VALUE + 4 * settings.runs) * trainedValues +
        heldBytes +
        4 * COPIES_OF_A_WEIGHT * largest,
      wholeModel:
        "Use lr-qat with scope: block, or reallm with steps: 0, which tune one block at a time.",
      warnings,
    };
  },

  async run(stage, settings) {
    const { session, input } = stage;
    const mode = MODES[settings.mode];
    const { layout, trainedValues } = mode.plan(input.layout, settings);
    const tuning = await ModelTuning.open(stage, {
      ...settings,
      steps: settings.steps * settings.runs,
    });
    const tunable = await mode.open(stage, tuning.model, settings);
    if (settings.steps === 0) {
      return { layout, ...tunable.result(tunable.start(stage.seed)), details: { trainedValues } };
    }

    const runs = [];
    for (const run of range(settings.runs))
      runs.push(await trainOnce(stage, tuning, tunable, settings, run));
    const each = runs.map(({ values }) => values);
    const values = each.length > 1 ? await session.keep(tunable.average(each)) : each[0];

    const variants = [values, ...(each.length > 1 ? each : [])].map((one) => tunable.overlays(one));
    const [before, after, ...ofRuns] = await tuning.lossesOf([[], ...variants]);
    const verdict = tuning.verdict(before, after);
    const kept = verdict.isTrainingKept ? values : tunable.start(stage.seed);
    const details = {
      trainedValues,
      ...verdict,
      ...runs[runs.length - 1].trained,
      ...(ofRuns.length > 0 && { runLosses: ofRuns }),
    };
    return { layout, ...tunable.result(kept), details };
  },

  describe(settings) {
    if (settings.mode === "full") return `Fine-tuned the whole model ${trainingPhrase(settings)}.`;
    const merged = settings.merge ? ", and merged them into the weights" : "";
    return `Trained LoRA adapters of rank ${settings.rank} ${trainingPhrase(settings)}${merged}.`;
  },
};
