import { measureChannelActivity } from "../../../../services/compression/algorithms/calibrate/channel-activity";
import { channelCurves } from "../../../../services/compression/algorithms/sensitivity/channels";
import { measureExpertTables } from "../../../../services/compression/algorithms/sensitivity/expert-tables";
import { klOfChanges } from "../../../../services/compression/algorithms/sensitivity/fisher";
import { linearAt, moeLayersOf } from "../../../../services/compression/families/architecture";
import { CLOSENESS, Scorer } from "../../../../services/compression/inference/scorer";
import { channelCut, cutOverlays } from "../../../../services/compression/model/cut";
import { range } from "../../../../services/compression/numbers";
import { overlay } from "../../../../services/compression/tensor/overlay";
import { Tensor } from "../../../../services/compression/tensor/tensor";
import { openTiny } from "../../../support/models";
import {
  inOffloadedSession,
  inSession,
  keptSavepoints,
  someSamples,
} from "../../../support/sidecar";
import { estimationOf, expectRelativelyClose } from "./estimation";

/** Adds a little noise to a weight, as a change to the module around it. */
function noisy({ layout }, model, module, weight) {
  const { shape } = layout.entry(weight === layout.architecture.head ? layout.headWeight : weight);
  const noise = Tensor.uniform(shape, 1).sub(0.5).mul(0.1).add(1);
  return { module, changes: [[overlay.weight(weight, model.parameter(weight).mul(noise))]] };
}

function noisyModules(checkpoint, model) {
  const { blocks, embedding, head } = checkpoint.layout.architecture;
  const inside = (block, module) => block.linears.find(({ weight }) => weight.startsWith(module));
  return [
    ...[embedding, head].map((weight) => noisy(checkpoint, model, linearAt(weight).module, weight)),
    noisy(checkpoint, model, blocks[0].attention, inside(blocks[0], blocks[0].attention).weight),
    noisy(checkpoint, model, blocks[1].mlp.module, blocks[1].mlp.down.weight),
  ];
}

test.each(["llama", "gpt2"])("on %s, a small change's estimate is within 20% of its KL", (name) =>
  inSession(async (session) => {
    const checkpoint = await openTiny(name);
    const samples = await someSamples(session, 16, 32);
    const estimation = await estimationOf(session, checkpoint, { samples, draws: 16 });
    const { model } = estimation;
    const modules = noisyModules(checkpoint, model);
    const scorer = await Scorer.open(session, model, samples);
    const scores = await scorer.score(
      model,
      modules.map(({ changes }) => changes[0]),
      CLOSENESS,
    );
    const measured = scores.map(({ kl }) => kl.perToken);
    expectRelativelyClose((await klOfChanges(estimation, modules)).flat(), measured, 0.2);
  }),
);

test.each(["llama", "gpt2"])("on %s, a curve of channels is the estimate for each cut", (name) =>
  inSession(async (session) => {
    const checkpoint = await openTiny(name);
    const { layout } = checkpoint;
    const estimation = await estimationOf(session, checkpoint);
    const { model, samples, progress } = estimation;
    const { mlp } = layout.architecture.blocks[1];
    const [{ mean }] = await measureChannelActivity(session, model, [mlp], samples, progress);
    const scores = mean.map((_, channel) => -channel);
    const [curve] = await channelCurves(estimation, [{ mlp, scores, meanActivations: mean }]);

    const counts = [1, 10, 40];
    const changes = counts.map((count) =>
      cutOverlays(layout, (weight) => model.parameter(weight), [
        channelCut(layout, mlp, range(mean.length - count), mean),
      ]),
    );
    const [expected] = await klOfChanges(estimation, [{ module: mlp.module, changes }]);
    expect(curve[0]).toBe(0);
    expectRelativelyClose(
      counts.map((count) => curve[count]),
      expected,
      1e-3,
    );
  }),
);

describe.each([
  [
    "sums",
    async (estimation, checkpoint) =>
      (await klOfChanges(estimation, noisyModules(checkpoint, estimation.model))).flat(),
  ],
  ...["fisher", "reconstruction"].map((projection) => [
    `${projection} tables`,
    async (estimation, { layout }) => {
      const layers = moeLayersOf(layout.architecture);
      const tables = await measureExpertTables(estimation, layout, layers, projection);
      const sums = tables.flatMap(({ products, logits }) =>
        [products, logits].map((table) => table.abs().flatten(1).cumulativeSum(0).sum(0)),
      );
      return estimation.session.values(Tensor.concatenate(sums));
    },
  ]),
])("the %s", (_name, measure) => {
  const measured = (during, settings = async () => ({})) =>
    during(async (session) => {
      const checkpoint = await openTiny("olmoe");
      return measure(await estimationOf(session, checkpoint, await settings(session)), checkpoint);
    });

  test("are the same for a model that is read a block at a time", async () => {
    expectRelativelyClose(await measured(inOffloadedSession), await measured(inSession), 1e-4);
  });

  test("go on from their saved state", async () => {
    const kept = keptSavepoints();
    const offer = jest.fn(async (...state) => {
      await kept.offer(...state);
      if (offer.mock.calls.length === 1) throw new Error("Stopped.");
    });
    const twoSlices = (savepoints) => async (session) => {
      const samples = await someSamples(session, 16, 32);
      return { savepoints, samples: range(9).flatMap(() => samples) };
    };
    await expect(measured(inSession, twoSlices({ ...kept, offer }))).rejects.toThrow("Stopped.");
    const resumed = await measured(inSession, twoSlices({ ...kept, offer }));
    expect(offer).toHaveBeenCalledTimes(2);
    expect(resumed).toEqual(await measured(inSession, twoSlices(undefined)));
  });
});
