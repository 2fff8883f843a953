/** Chooses a sequence's next token in the sidecar, so that only the choice comes back. */
import { InputError } from "../errors";
import { drawnTokens } from "../inference/generate";
import type { Session } from "../tensor/session";
import { Tensor } from "../tensor/tensor";
import type { Sampling } from "./messages";

/** Dividing by a lower temperature could overflow, so decoding is then greedy. */
const LEAST_TEMPERATURE = 1e-5;

const [logits, draw, earlier] = ["logits", "draw", "earlier"].map((name) => Tensor.input(name));

async function adjusted(
  session: Session,
  sampling: Sampling,
  vocabulary: number,
  prompt: readonly number[],
): Promise<Tensor> {
  const { biases, presencePenalty, frequencyPenalty, repetitionPenalty = 1 } = sampling;
  let scores = logits;
  if (biases.length > 0) {
    const all = new Array<number>(vocabulary).fill(0);
    for (const [token, bias] of biases) {
      if (token >= vocabulary)
        throw new InputError(
          `There is no token ${token}. Use 0 to ${vocabulary - 1}.`,
          "logit_bias",
        );
      all[token] = bias;
    }
    scores = scores.add((await session.keep([Tensor.of(all)]))[0]);
  }
  const counts = earlier.countEach(vocabulary).cast("F32");
  if (repetitionPenalty !== 1) {
    const [inPrompt] = await session.keep([
      Tensor.of([...prompt], "I64")
        .countEach(vocabulary)
        .cast("F32"),
    ]);
    const lowered = Tensor.where(
      scores.less(0),
      scores.mul(repetitionPenalty),
      scores.div(repetitionPenalty),
    );
    scores = Tensor.where(counts.add(inPrompt).equal(0), scores, lowered);
  }
  if (presencePenalty === 0 && frequencyPenalty === 0) return scores;
  return scores.sub(counts.mul(frequencyPenalty)).sub(counts.clamp(null, 1).mul(presencePenalty));
}

function withoutUnlikely(
  scores: Tensor,
  { topK = 0, minP = 0 }: Sampling,
  vocabulary: number,
): Tensor {
  const floors = [
    ...(topK > 0 && topK < vocabulary ? [scores.topK(topK).values.min()] : []),
    ...(minP > 0 ? [scores.max().add(Math.log(minP))] : []),
  ];
  return floors.reduce((kept, floor) => Tensor.where(scores.less(floor), -Infinity, kept), scores);
}

function chosenFrom(scores: Tensor, sampling: Sampling, vocabulary: number): Tensor {
  const { temperature, topP } = sampling;
  if (temperature < LEAST_TEMPERATURE || topP === 0) return scores.argMax(-1);
  const scaled = withoutUnlikely(scores.div(temperature), sampling, vocabulary);
  if (topP === 1) return drawnTokens(scaled, draw);
  const order = scaled.neg().argSort();
  const falling = scaled.gather(0, order);
  const probabilities = falling.softmax(-1);
  const isInNucleus = probabilities.cumulativeSum(-1).sub(probabilities).less(topP);
  const place = drawnTokens(Tensor.where(isInNucleus, falling, -Infinity), draw);
  return order.gather(0, place.unsqueeze(0)).select(0, 0);
}

/**
 * Gives the token and, if wanted, its log probability and the likeliest tokens' log probabilities
 * and ids. Log probabilities are taken before any bias, penalty or temperature.
 */
export async function choiceOf(
  session: Session,
  sampling: Sampling,
  vocabulary: number,
  prompt: readonly number[] = [],
): Promise<Tensor[]> {
  const token = chosenFrom(
    await adjusted(session, sampling, vocabulary, prompt),
    sampling,
    vocabulary,
  );
  if (sampling.likeliest === undefined) return [token];
  const centred = logits.sub(logits.max());
  const logs = centred.sub(centred.exp().sum().log());
  const { values, indices } = logs.topK(sampling.likeliest);
  return [token, logs.gather(0, token.unsqueeze(0)), values, indices];
}
