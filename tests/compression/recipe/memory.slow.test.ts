import { peakMemory, resetPeakMemory } from "../../../scripts/peak-memory";
import { evaluate } from "../../../services/compression/evaluate/evaluate";
import { EXPORTS } from "../../../services/compression/exports";
import { range } from "../../../services/compression/numbers";
import { Progress } from "../../../services/compression/progress";
import { Session } from "../../../services/compression/tensor/session";
import { SidecarLink } from "../../../services/sidecar/link";
import { fileWith, jsonLines, newFolder } from "../../support/fixtures";
import { openTiny } from "../../support/models";
import { runStage, samplesOf, someSamples } from "../../support/sidecar";

const PRUNE = { method: "evo-esap", search: "uniform" };
const QUANTIZE = { method: "quantize" };

describe("the sidecar's peak memory", () => {
  // What a shared sidecar has kept from other files would hide the growth.
  let link, sidecar;
  beforeAll(async () => {
    link = await SidecarLink.create();
    ({ sidecar } = await link.connect());
  });
  afterAll(() => link?.close());
  const resident = (work) => Session.run(sidecar, undefined, work);
  const offloaded = (work) =>
    Session.run(sidecar, undefined, work, undefined, { isOffloaded: true });

  async function peakOf(work) {
    resetPeakMemory(link.pid);
    await work();
    return peakMemory(link.pid);
  }

  test("is about the same for twice the layers, a block at a time, and not if they are held whole", async () => {
    const samples = await resident((session) => someSamples(session, 1, 16));
    const [shallow, deep] = [await openTiny("llama-8-layers"), await openTiny("llama-16-layers")];
    const compress = (parent, during) =>
      peakOf(async () => {
        const { output: pruned } = await runStage(parent, PRUNE, { samples, during });
        const { output } = await runStage(pruned, QUANTIZE, { during });
        await during((session) => evaluate(session, parent, output, samples, new Progress()));
        await during((session) =>
          EXPORTS.transformers.write(session, output, newFolder(), new Progress()),
        );
      });
    const growth = async (during) =>
      -(await compress(shallow, during)) + (await compress(deep, during));
    const addedInFloat32 = 2 * (deep.bytes - shallow.bytes);
    expect(await growth(offloaded)).toBeLessThan(addedInFloat32 / 2);
    expect(await growth(resident)).toBeGreaterThan(addedInFloat32);
  });

  test("is bounded from 16 samples to 4,096, and a line of 200,000 tokens is cut", async () => {
    const parent = await openTiny("olmoe");
    const path = fileWith(
      "a.jsonl",
      jsonLines(range(4096).map((row) => ({ text: `${row} whale `.repeat(row ? 20 : 100_000) }))),
    );
    const peaks = [];
    for (const count of [16, 256, 4096]) {
      const { samples, notes } = await resident((session) => samplesOf(session, path, count, 64));
      expect([samples.length, notes.cut]).toEqual([count, count]);
      const byRole = async (role) => (role === "search" ? samples.slice(0, 16) : samples);
      const work = async () => {
        const { output } = await runStage(parent, PRUNE, { samples: byRole, during: resident });
        await resident((session) => evaluate(session, parent, output, samples, new Progress()));
      };
      peaks.push(await peakOf(work));
    }
    // The last hidden states of 4,096 samples alone would be 67 MB, and their logits 416 MB.
    expect(peaks[2] - peaks[1]).toBeLessThan(40e6);
    expect(peaks[2] - peaks[0]).toBeLessThan(100e6);
  });
});
