/** What sorting and training gain at each pruning rate. */
import { methodNamed } from "../../../../services/compression/recipe/methods";
import { openTiny } from "../../../support/models";
import { inSession, runStage, someSamples } from "../../../support/sidecar";

const uniql = (options = {}) => ({
  method: "uniql",
  rates: [0.2, 0.4],
  steps: 0,
  batch: 2,
  ...options,
});

const reviewed = (parent, { output }, during = inSession) =>
  during(async (session) => {
    const review = { session, parent, result: output, heldOut: await someSamples(session) };
    return (await methodNamed("uniql").review(review)).rates;
  });

test.each(["llama-bias", "family/nemotron_h"])(
  "on %s loss rises with the pruning rate, sorted beats unsorted, and tuned beats untuned",
  async (name) => {
    const parent = await openTiny(name);
    const klsOf = async (options) =>
      (await reviewed(parent, await runStage(parent, uniql({ bits: 16, ...options })))).map(
        ({ kl }) => kl,
      );
    const [unsorted, sorted, tuned] = [
      await klsOf({ sort: false }),
      await klsOf({}),
      await klsOf({ steps: 12 }),
    ];
    expect(sorted[0]).toBeLessThan(1e-3);
    expect(sorted[1]).toBeLessThan(sorted[2]);
    expect(sorted[2]).toBeLessThan(unsorted[2]);
    expect(tuned[2]).toBeLessThan(sorted[2]);
  },
);

test.each(["gpt2", "family/qwen3_moe", "family/nemotron_h"])(
  "on %s, what was trained is what each pruning rate loads as",
  async (name) => {
    const parent = await openTiny(name);
    const result = await runStage(parent, uniql({ bits: 16, steps: 12 }));
    for (const { rate, kl } of (await reviewed(parent, result)).slice(1)) {
      const { before, after } = result.details.validationLoss[rate];
      expect(Math.abs(kl - after)).toBeLessThan(0.5 * Math.abs(before - after));
    }
  },
);
