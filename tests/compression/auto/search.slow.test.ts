/** auto on a clock that only the sidecar's calls move, so that the machine's speed changes nothing. */
import { isDeepStrictEqual } from "node:util";
import { existsSync } from "node:fs";
import { join } from "node:path";
import { readJson } from "../../support/fixtures";
import { openTiny } from "../../support/models";
import { klOf, runInterrupted, runStage, sidecar } from "../../support/sidecar";

const MS_PER_CALL = 50;
const auto = (options) => ({ method: "auto", minutes: 0.4, ...options });

beforeEach(() => {
  let now = 0;
  const stream = sidecar.stream.bind(sidecar);
  jest.spyOn(performance, "now").mockImplementation(() => now);
  jest.spyOn(sidecar, "stream").mockImplementation((...request) => {
    now += MS_PER_CALL;
    return stream(...request);
  });
});
afterEach(() => jest.restoreAllMocks());

test("the runners-up are other recipes that fit, and made by hand they lose more", async () => {
  const [parent, maxBytes] = [await openTiny("olmoe"), 120_000];
  const chosen = await runStage(parent, auto({ maxBytes }));
  const { winner, runnersUp } = chosen.details;
  const others = runnersUp.filter(({ stages }) => !isDeepStrictEqual(stages, winner.stages));
  expect(others.length).toBeGreaterThan(0);
  for (const { bytes, kl } of runnersUp) {
    expect(bytes).toBeLessThanOrEqual(maxBytes);
    expect(kl).toBeGreaterThanOrEqual(winner.kl);
  }

  let output = parent;
  for (const stage of others.at(-1).stages)
    ({ output } = await runStage(output, stage, { parent }));
  expect(output.bytes).toBeLessThanOrEqual(maxBytes);
  expect(await klOf(parent, { output })).toBeGreaterThan(await klOf(parent, chosen));
});

test("a budget that quantization alone misses is met with pruning, and a stopped race goes on", async () => {
  const parent = await openTiny("olmoe");
  const { output, details } = await runInterrupted(parent, auto({ maxBytes: 70_000 }), 2);
  expect(output.bytes).toBeLessThanOrEqual(70_000);
  expect(output.layout.parameters).toBeLessThan(0.9 * parent.layout.parameters);
  expect(details.recipe.stages.length).toBeGreaterThan(1);
});

test("a least ESAP is reached in fewer bytes than a higher one", async () => {
  const parent = await openTiny("gpt2");
  const [low, high] = [
    await runStage(parent, auto({ minEsap: 0.8 })),
    await runStage(parent, auto({ minEsap: 0.97 })),
  ];
  expect(low.details.winner.esap).toBeGreaterThanOrEqual(0.8);
  expect(high.details.winner.esap).toBeGreaterThanOrEqual(0.97);
  expect(low.output.bytes).toBeLessThan(high.output.bytes);
});

test("for stock transformers, it ships no loader", async () => {
  const { output } = await runStage(
    await openTiny("olmoe"),
    auto({ ratio: 1.3, runtime: "transformers" }),
  );
  expect(readJson(output.path, "config.json").espalier).toBeUndefined();
  expect(existsSync(join(output.path, "modeling_espalier.py"))).toBe(false);
});
