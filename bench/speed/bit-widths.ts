/** Searched bit widths against the uniform grids of the same bytes, all by GPTQ. */
import type { Checkpoint } from "../../services/compression/checkpoint/checkpoint";
import { storedBytes } from "../../services/compression/checkpoint/storage";
import { CLOSENESS, closenessOf, Scorer } from "../../services/compression/inference/scorer";
import { say } from "../../services/platform/say";
import type { Line } from "./bench";
import { shown } from "./figures";

/** With a 16-bit scale for each 32 weights, these take 3.5 and 4.5 bits, and set the budgets. */
const BITS = [3, 4];
const SYMMETRIC = { groupSize: 32, symmetric: true };
const ASYMMETRIC = { groupSize: 64, symmetric: false };

export const bitWidths: Line = (bench) =>
  bench.withSidecar(async (session) => {
    const model = await bench.dense();
    const samples = await bench.samples(session, model, bench.settings.samples);
    const heldOut = await bench.heldOut(session, model);
    const scorer = await Scorer.open(session, await model.load(session), heldOut);
    const rows = [["Grid", "MB", "KL", "ESAP", "Seconds"]];

    async function addRow(name: string, options: object): Promise<Checkpoint> {
      const started = performance.now();
      const spec = { method: "quantize", rounding: "gptq", ...options };
      const result = await bench.compressed(session, model, spec, samples);
      const seconds = (performance.now() - started) / 1000;
      const [scores] = await session.nested(async (inner) =>
        scorer.score(await result.load(inner), [[]], CLOSENESS),
      );
      const { kl, esap } = closenessOf(scores);
      const row = [
        name,
        (storedBytes(result.layout) / 1e6).toFixed(1),
        ...[kl, esap, seconds].map(shown),
      ];
      say(`  ${row.join("  ")}`);
      rows.push(row);
      return result;
    }

    for (const bits of BITS) {
      const { layout } = await addRow(`${bits} bits, symmetric, groups of 32`, {
        bits,
        ...SYMMETRIC,
      });
      await addRow(`${bits} bits, asymmetric, groups of 64`, { bits, ...ASYMMETRIC });
      await addRow("Searched, symmetric, groups of 64", {
        maxBytes: storedBytes(layout),
        groupSize: 64,
      });
    }
    return {
      title: "Bit widths on held-out text. A searched row's time is the search and a GPTQ",
      rows,
    };
  });
