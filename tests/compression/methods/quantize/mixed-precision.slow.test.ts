import { storedBytes } from "../../../../services/compression/checkpoint/storage";
import { BitWidthSpace } from "../../../../services/compression/methods/quantize/bit-width-space";
import { targetsIn } from "../../../../services/compression/methods/quantize/targets";
import { openTiny } from "../../../support/models";
import { isSame, klOf, runCharted, runInterrupted, runStage } from "../../../support/sidecar";
const quantized = async (model, options, settings = undefined) =>
  runStage(await openTiny(model), { method: "quantize", ...options }, settings);

describe("the mixed-precision search", () => {
  test.each(["gpt2", "olmoe"])(
    "on %s spends a budget better than the widest uniform grid in it",
    async (name) => {
      const parent = await openTiny(name);
      const common = {
        method: "quantize",
        embeddings: true,
        overrides: [{ pattern: "0.mlp", bits: 5 }],
      };
      const [three, four] = [
        await quantized(name, { ...common, bits: 3 }),
        await quantized(name, common),
      ];
      const maxBytes = Math.round((three.output.bytes + four.output.bytes) / 2);
      const spec = { ...common, maxBytes, generations: 1 };
      const searched = await runCharted(parent, spec);

      for (const bytes of [searched.output.bytes, storedBytes(searched.plan.layout)]) {
        expect(bytes).toBeLessThanOrEqual(maxBytes);
        expect(bytes).toBeGreaterThan(0.96 * maxBytes);
      }
      expect(await klOf(parent, searched)).toBeLessThan(0.8 * (await klOf(parent, three)));
      expect(
        Object.keys(searched.details.search.bits).filter((unit) => unit.includes(".0.mlp.")),
      ).toEqual([]);
      expect(searched.charts).toEqual(["search", "widths"]);
      expect(isSame(await runInterrupted(parent, spec, 3), searched)).toBe(true);
    },
  );

  test.each(["gpt2", "olmoe"])(
    "on %s a uniform grid fits its own bytes, and no fewer",
    async (name) => {
      const { layout } = await openTiny(name);
      const { output, plan } = await quantized(name, { bits: 4 });
      const uniformUnder = (maxBytes) => {
        const space = new BitWidthSpace(layout, targetsIn(layout, plan.options).targets, {
          ...plan.options,
          maxBytes,
        });
        return space.widths[space.uniform()[0]];
      };
      expect([uniformUnder(output.bytes), uniformUnder(output.bytes - 1)]).toEqual([4, 3]);
    },
  );

  test("the least budget that it names is enough, and a vast one gives the widest", async () => {
    const [, least] = /take (\d+) bytes/.exec(
      await quantized("gpt2", { maxBytes: 1 }).catch(String),
    );
    const [tight, loose] = [
      await quantized("gpt2", { maxBytes: Number(least), generations: 1 }),
      await quantized("gpt2", { maxBytes: 1e12, generations: 0 }),
    ];
    expect(tight.output.bytes).toBeLessThanOrEqual(Number(least));
    expect(new Set(Object.values(loose.details.search.bits))).toEqual(new Set([8]));
  });
});
