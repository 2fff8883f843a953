/** Works out how many samples each data role takes, and how long they may be. */
import { MAX_TOKENS_PER_ROLE } from "../data/load-samples";
import type { DataRole } from "../data/roles";
import type { Selection } from "../data/selection";
import type { RecordLengths } from "../data/survey";
import { InputError } from "../errors";
import type { Layout } from "../model/layout";
import { largest } from "../numbers";
import type { DataSpec } from "../stage/data-options";
import type { Recipe } from "./schema";

export interface DataNeeds {
  roles: ReadonlySet<DataRole>;
  trainingSamples: number;
  calibrationTokens: number;
  positions: number;
}

export interface SampleSizes extends Pick<Selection, "samples" | "length"> {
  /** Estimates the tokens in a sample, where records end by themselves and `length` only bounds them. */
  expected?: Omit<RecordLengths, "bound">;
}

const DEFAULT_LENGTH = 256;
/** Attention's cost grows with the square of the length, so a longer one must be asked for. */
const MAX_FITTED_LENGTH = 8192;
const LENGTH_STEP = 128;
const CALIBRATION_SAMPLES = 128;
const SEARCH_SAMPLES = 32;
const HELD_OUT_SAMPLES = 64;
/** A short run still draws its batches from this much text. */
const TRAINING_POOL_TOKENS = 2 ** 22;
/** Generating takes a forward pass for each token, so self-generated data is smaller. */
const WRITTEN_LENGTH = 128;
const WRITTEN_SAMPLES = { calibration: 64, search: 32, training: 256, evaluation: 32 };
const MAX_WRITTEN_TOKENS = 2 ** 22;

/** A Hessian that has seen fewer rows than this many times its width follows their noise. */
const ROWS_PER_INPUT = 8;
const MAX_DEFAULT_CALIBRATION_TOKENS = 2 ** 20;
/** Self-generated calibration data has this share of those tokens. */
const WRITTEN_SHARE = 1 / 4;

/** The tokens that give each projection enough rows. An expert sees only those routed to it. */
export function calibrationTokensFor(layout: Layout): number {
  const tokens = layout.architecture.blocks.flatMap(({ linears, mlp }) =>
    linears.map((linear) => {
      const shape = layout.matrixShape(linear);
      const share = linear.isExpertTensor && mlp?.kind === "experts" ? mlp.topK / shape[0] : 1;
      return (ROWS_PER_INPUT * shape[shape.length - 1]) / share;
    }),
  );
  return Math.min(
    largest(tokens, (one) => one),
    MAX_DEFAULT_CALIBRATION_TOKENS,
  );
}

export function hasSource(spec?: DataSpec): boolean {
  return Boolean(spec?.source ?? spec?.mix);
}

/** The source of the roles that name none. */
export function mainSpec(data: Recipe["data"]): DataSpec | undefined {
  return [data.calibration, data.training, data.search].find(hasSource);
}

/** `answered` has an entry for each of the role's sources, which is empty for one without answers. */
function lengthOf(
  role: DataRole,
  data: Recipe["data"],
  positions: number,
  answered: readonly (RecordLengths | undefined)[],
): Omit<SampleSizes, "samples"> {
  const [spec, main] = [data[role], mainSpec(data)];
  const inherited = data.calibration?.length ?? main?.length;
  const given = spec?.length ?? (hasSource(spec) ? undefined : inherited);
  if (!answered.some(Boolean)) {
    const usual = hasSource(spec) || main ? DEFAULT_LENGTH : WRITTEN_LENGTH;
    return { length: given ?? inherited ?? data.evaluation?.length ?? Math.min(usual, positions) };
  }
  const bound = largest(answered, (one) => one?.bound ?? 0);
  const fitted = Math.ceil(bound / LENGTH_STEP) * LENGTH_STEP;
  const length = given ?? Math.min(fitted, MAX_FITTED_LENGTH, positions);
  // Plain text in a mix fills the whole length.
  const expect = (size: "mean" | "longest"): number =>
    Math.min(
      largest(answered, (one) => one?.[size] ?? length),
      length,
    );
  return { length, expected: { mean: expect("mean"), longest: expect("longest") } };
}

function defaultSamples(
  role: DataRole,
  data: Recipe["data"],
  length: number,
  { trainingSamples, calibrationTokens }: DataNeeds,
): Selection["samples"] {
  switch (role) {
    case "calibration":
      return Math.max(CALIBRATION_SAMPLES, Math.ceil(calibrationTokens / length));
    case "search":
      return SEARCH_SAMPLES;
    case "training": {
      const wanted = Math.max(trainingSamples, Math.ceil(TRAINING_POOL_TOKENS / length));
      return Math.min(wanted, Math.floor(MAX_TOKENS_PER_ROLE / length));
    }
    case "evaluation":
      return hasSource(data.evaluation) ? "all" : HELD_OUT_SAMPLES;
  }
}

/** The length by which samples are counted against a number of tokens. */
export function typicalLength({ length, expected }: Omit<SampleSizes, "samples">): number {
  return Math.min(length, Math.max(expected?.mean ?? length, DEFAULT_LENGTH));
}

export function sampleSizes(
  role: DataRole,
  data: Recipe["data"],
  needs: DataNeeds,
  answered: readonly (RecordLengths | undefined)[],
): SampleSizes {
  const spec = data[role] ?? {};
  const isWritten = !hasSource(spec) && !mainSpec(data);
  const lengths = lengthOf(role, data, needs.positions, answered);
  const length = typicalLength(lengths);
  let usual = isWritten ? WRITTEN_SAMPLES[role] : defaultSamples(role, data, length, needs);
  const calibration = data.calibration?.samples;
  if (role === "search" && !hasSource(spec) && typeof calibration === "number")
    usual = Math.min(calibration, SEARCH_SAMPLES);
  if (role === "calibration" && isWritten) {
    const wanted = Math.ceil((WRITTEN_SHARE * needs.calibrationTokens) / length);
    usual = Math.max(WRITTEN_SAMPLES.calibration, wanted);
  }
  if (role === "training" && isWritten)
    usual = Math.min(WRITTEN_SAMPLES.training, needs.trainingSamples);
  const samples = isWritten && spec.samples === "all" ? usual : (spec.samples ?? usual);

  if (lengths.length > needs.positions) {
    throw new InputError(
      `${lengths.length} is more than the model's ${needs.positions} positions.`,
      "length",
    );
  }
  const limit = isWritten ? MAX_WRITTEN_TOKENS : MAX_TOKENS_PER_ROLE;
  if (samples !== "all" && samples * length > limit) {
    throw new InputError(
      `${samples} samples of ${length} are over the limit of ${limit} tokens.`,
      "samples",
    );
  }
  return { samples, ...lengths };
}
