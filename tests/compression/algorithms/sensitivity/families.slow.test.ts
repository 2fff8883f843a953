import { orderExperts } from "../../../../services/compression/algorithms/sensitivity/expert-order";
import { measureExpertTables } from "../../../../services/compression/algorithms/sensitivity/expert-tables";
import { klOfChanges } from "../../../../services/compression/algorithms/sensitivity/fisher";
import { moeLayersOf } from "../../../../services/compression/families/architecture";
import { keptPositions } from "../../../../services/compression/methods/evo-esap/units";
import { expertCutOverlays } from "../../../../services/compression/model/cut";
import { observer } from "../../../../services/compression/tensor/overlay";
import { ALL_TYPES, DENSE_TYPES } from "../../../support/families";
import { openTiny } from "../../../support/models";
import { inSession } from "../../../support/sidecar";
import { estimationOf, expectRelativelyClose } from "./estimation";

const WITHOUT_EXPERTS = [...DENSE_TYPES, "mamba2"];

test.each(ALL_TYPES.filter((type) => !WITHOUT_EXPERTS.includes(type)))(
  "%s: the tables price a set of experts as the family's own router does",
  (type) =>
    inSession(async (session) => {
      const checkpoint = await openTiny(`family/${type}`);
      const { layout } = checkpoint;
      const estimation = await estimationOf(session, checkpoint);
      const moe = moeLayersOf(layout.architecture).at(-1);
      const tables = await measureExpertTables(estimation, layout, [moe], "fisher");
      const [{ scores, curve }] = await orderExperts(session, tables);

      const { groups } = moe.experts;
      const counts = [groups, curve.length - 1];
      const changes = counts.map((count) => {
        const kept = keptPositions(scores, count, groups);
        const weights = (name) => estimation.model.parameter(name);
        return expertCutOverlays(layout, weights, moe, kept);
      });
      const [expected] = await klOfChanges(estimation, [{ module: moe.module, changes }]);
      // SparseMixer's weights are taken as equal, which they nearly are.
      const tolerance = moe.router.scores === "sparseMixer" ? 0.25 : 0.01;
      expectRelativelyClose(
        counts.map((count) => curve[count]),
        expected,
        tolerance,
      );
    }),
);

test("`reconstruction` measures the error of the layer's output, and no padding", () =>
  inSession(async (session) => {
    const checkpoint = await openTiny("olmoe");
    const { layout } = checkpoint;
    const estimation = await estimationOf(session, checkpoint);
    const { model, samples } = estimation;
    const [moe] = moeLayersOf(layout.architecture);
    const tables = await measureExpertTables(estimation, layout, [moe], "reconstruction");
    const [{ scores, curve }] = await orderExperts(session, tables);

    const overlays = expertCutOverlays(
      layout,
      (name) => model.parameter(name),
      moe,
      keptPositions(scores, 4),
    );
    const outputs = [
      observer(moe.module, "concatenate", ({ output, mask }) => output.mul(mask.unsqueeze(-1))),
    ];
    const [whole] = await model.observe(samples, outputs);
    const [pruned] = await model.observe(samples, outputs, { overlays });
    const error = pruned
      .sub(whole)
      .pow(2)
      .sum()
      .div(3 * 24 + 7);
    expectRelativelyClose([curve[4]], await session.values(error), 0.2);
  }));
