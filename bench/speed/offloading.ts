/** A stage and its evaluation, with room for half the model, against the same with room for all. */
import { evaluate } from "../../services/compression/evaluate/evaluate";
import { Progress } from "../../services/compression/progress";
import type { Line } from "./bench";
import { secondsOf, shown } from "./figures";

const STAGES = [
  { method: "quantize", rounding: "gptq" },
  { method: "evo-esap", sparsity: 0.25 },
];

export const offloading: Line = async (bench) => {
  const model = await bench.dense();
  // A CPU holds a model in FP32.
  const half = { isOffloaded: true, spareBytes: (4 * model.layout.parameters) / 2 };
  const rows = [["", "Whole, s", "Offloaded, s", "Ratio"]];
  for (const spec of STAGES) {
    const times: number[] = [];
    for (const settings of [{}, half]) {
      await bench.withSidecar(async (session) => {
        const samples = await bench.samples(session, model, bench.settings.samples);
        const byRole = (role: string) =>
          Promise.resolve(
            role === "search" ? samples.slice(0, bench.settings.searchSamples) : samples,
          );
        const seconds = await secondsOf(async () => {
          const result = await bench.compressed(session, model, spec, byRole);
          await evaluate(session, model, result, samples, new Progress());
        });
        times.push(seconds);
      }, settings);
    }
    rows.push([spec.method, ...times.map(shown), shown(times[1] / times[0])]);
  }
  return { title: "Offloading, with room for half the model", rows };
};
