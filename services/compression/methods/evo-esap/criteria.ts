/** A criterion scores the units of a layer, and the lowest scores are removed first. */
import type { ChannelActivity } from "../../algorithms/calibrate/channel-activity";
import type { ExpertUsage } from "../../algorithms/calibrate/expert-usage";
import type { Projection } from "../../algorithms/sensitivity/expert-tables";
import { sum } from "../../numbers";
import type { Settings } from "./options";

/** Activations count as constant if their variance is at most this share of their mean square. */
const LEAST_VARIANCE = 1e-5;

type Criteria<Statistics> = Readonly<Record<string, (statistics: Statistics) => number[]>>;

/**
 * With g the router weight and E(x) the expert's output, over the tokens routed to an expert: REAP
 * is the mean of g ‖E(x)‖, EAN the sum of ‖E(x)‖, SEER the sum of g, and frequency the count. An
 * expert that no token visited scores 0 by each.
 */
export const EXPERT_CRITERIA: Criteria<ExpertUsage> = {
  reap: ({ weightedOutputNorm, tokens }) =>
    weightedOutputNorm.map((total, expert) => total / Math.max(tokens[expert], 1)),
  ean: ({ outputNorm }) => outputNorm,
  seer: ({ routerWeight }) => routerWeight,
  frequency: ({ tokens }) => tokens,
};

type Channels = ChannelActivity & { hasBias: boolean };

function meanOutputNorm({ meanMagnitude, weightNorm }: Channels): number[] {
  return meanMagnitude.map((magnitude, channel) => magnitude * weightNorm[channel]);
}

/**
 * Returns the RMS of the output that removing a channel loses. A bias absorbs the channel's mean.
 */
function lostOutputNorm({ mean, meanSquare, weightNorm, hasBias }: Channels): number[] {
  return weightNorm.map((norm, channel) => {
    const saved = hasBias ? mean[channel] ** 2 : 0;
    return norm * Math.sqrt(Math.max(meanSquare[channel] - saved, 0));
  });
}

/** If the only variance is floating-point error, a ranking by variance would be noise. */
export function isConstant({ mean, meanSquare }: ChannelActivity): boolean {
  const variances = meanSquare.map((square, channel) => square - mean[channel] ** 2);
  return sum(variances) <= LEAST_VARIANCE * sum(meanSquare);
}

/** A channel is like an expert that gets every token at weight 1, so REAP and EAN rank alike. */
export const CHANNEL_CRITERIA: Criteria<Channels> = {
  fluctuation: lostOutputNorm,
  reconstruction: lostOutputNorm,
  reap: meanOutputNorm,
  ean: meanOutputNorm,
};

/** These criteria order a layer's experts greedily, routing again after each removal. */
export function isProjection(criterion: string): criterion is Projection {
  return criterion === "fisher" || criterion === "reconstruction";
}

export function criteriaFor(units: Settings["units"]): string[] {
  return units === "experts"
    ? ["fisher", "reconstruction", ...Object.keys(EXPERT_CRITERIA)]
    : ["fisher", ...Object.keys(CHANNEL_CRITERIA)];
}
