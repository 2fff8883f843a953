import { join } from "node:path";
import { storedBytes } from "../../../../services/compression/checkpoint/storage";
import { runPure } from "../../../../services/compression/tensor/program";
import { Tensor } from "../../../../services/compression/tensor/tensor";
import { newFolder } from "../../../support/fixtures";
import { openTiny } from "../../../support/models";
import {
  inOffloadedSession,
  inSession,
  isSame,
  klOf,
  runCharted,
  runInterrupted,
  runStage,
  valuesOf,
} from "../../../support/sidecar";

describe("the stage", () => {
  const spec = { method: "reallm", rank: 2, vectorLength: 2, steps: 12, batch: 4 };

  test.each(["gpt2", "olmoe"])(
    "on %s gains from each tuning, which leaves the residual alone",
    async (name) => {
      const parent = await openTiny(name);
      const [untuned, byBlock] = [
        await runStage(parent, { ...spec, steps: 0 }),
        await runStage(parent, { ...spec, steps: 0, blockSteps: 12 }),
      ];
      const tuned = await runCharted(parent, spec);
      const kls = [
        await klOf(parent, tuned),
        await klOf(parent, byBlock),
        await klOf(parent, untuned),
      ];
      expect(kls).toEqual([...new Set(kls)].sort((a, b) => a - b));
      // The norm weights start by changing nothing, and the saved model is the trained one.
      expect(tuned.details.validationLoss.before / kls[1]).toBeCloseTo(1, 1);
      expect(tuned.details.validationLoss.after / kls[0]).toBeCloseTo(1, 1);

      const { weight } = parent.layout.linears().at(-1);
      const [before, after] = [byBlock, tuned].map(({ output }) => output.parts(weight));
      const changed = [];
      for (const part of Object.keys(before)) {
        if (!(await valuesOf(before[part].equal(after[part]).cast("F32").min()))[0])
          changed.push(part);
      }
      expect(changed.sort()).toEqual(["down", "gains", "up"]);
      expect(tuned.output.bytes).toBe(storedBytes(tuned.plan.layout));
      expect(tuned.details.bitsPerWeight).toBeGreaterThan(3);
      expect(tuned.charts).toEqual(["block-error", "matrices", "loss"]);
    },
  );

  test.each(["family/gpt_oss", "llama-awkward"])(
    "on %s beats min-max RTN untuned, offloaded or not",
    async (name) => {
      const parent = await openTiny(name);
      const untuned = await runStage(parent, { ...spec, steps: 0 });
      expect(await klOf(parent, untuned)).toBeLessThan(
        0.7 *
          (await klOf(
            parent,
            await runStage(parent, { method: "quantize", bits: 2, symmetric: true }),
          )),
      );
      expect(
        isSame(
          await runStage(parent, { ...spec, steps: 0 }, { during: inOffloadedSession }),
          untuned,
        ),
      ).toBe(true);
    },
  );

  test("goes on after a stop to the same weights, and its artifact decodes to them", async () => {
    const [parent, short] = [await openTiny("gpt2"), { ...spec, steps: 3, permute: "auto" }];
    const resumed = await runInterrupted(parent, short, 4);
    expect(resumed.laterOffers).toBe(2);
    const folder = newFolder();
    let manifest;
    const whole = await inSession(async (session) => {
      const result = await runStage(parent, short, { during: (work) => work(session) });
      await result.artifacts[0].write(session, folder);
      manifest = result.artifacts[0].files["residual-blocks.json"];
      return result;
    });
    expect(isSame(resumed, whole)).toBe(true);

    const { file, weights } = manifest.blocks[1];
    const [[weight, { parts, decoder }]] = Object.entries(weights);
    const read = Object.keys(parts).map((part) => [
      part,
      new Tensor("read", [join(folder, file), `${weight}_${part}`]),
    ]);
    expect(manifest.format).toBe(2);
    expect(await valuesOf(runPure(decoder, Object.fromEntries(read)))).toEqual(
      await valuesOf(whole.output.rows(weight)(0, 64)),
    );
  });

  test("warns of a rank that outgrows a matrix, and refuses what cannot work", async () => {
    const parent = await openTiny("gpt2");
    const { plan } = await runStage(parent, { ...spec, steps: 0, rank: 40 });
    expect(plan.warnings).toEqual([expect.stringMatching(/rank 40.*attn.c_proj \(64 x 64\)/)]);
    await expect(runStage(await openTiny("olmoe"), { ...spec, rank: 64 })).rejects.toThrow(
      /would not get smaller/,
    );
    await expect(runStage(parent, { ...spec, bits: 3, vectorLength: 4 })).rejects.toThrow(
      /use 2 or 1/,
    );
  });
});
