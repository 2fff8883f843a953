/** What each criterion and search loses on held-out text. */
import { CLOSENESS, closenessOf, Scorer } from "../../services/compression/inference/scorer";
import { Candidates } from "../../services/compression/methods/evo-esap/fitness";
import { prunableLayers } from "../../services/compression/methods/evo-esap/units";
import { LocalStore } from "../../services/compression/stage/local-store";
import { say } from "../../services/platform/say";
import type { Line } from "./bench";
import { shown } from "./figures";
import { runSearch } from "./search-case";

/** Each row is a criterion and a search. */
export const PRUNING_ROWS = [
  "fisher/uniform",
  "fisher/fast",
  "reconstruction/uniform",
  "reconstruction/fast",
  "reap/uniform",
  "reap/fast",
  "reap/paper",
];

function pruning(kind: "moe" | "dense"): Line {
  return (bench) =>
    bench.withSidecar(async (session) => {
      const { samples, searchSamples, sparsities, rows: names } = bench.settings;
      const model = await bench[kind]();
      const calibration = await bench.samples(session, model, samples);
      const loaded = await model.load(session);
      const scorer = await Scorer.open(session, loaded, await bench.heldOut(session, model));
      // The rows share their measurements, so they are not timed.
      const store = new LocalStore(await bench.newFolder());
      const shared = {
        model,
        calibration,
        search: calibration.slice(0, searchSamples),
        seed: 0,
        store,
      };

      const rows = [["Criterion/search", "Removed", "Scorings", "KL", "ESAP"]];
      for (const name of names) {
        const [criterion, search] = name.split("/");
        for (const sparsity of sparsities) {
          const options = { sparsity, criterion, search };
          const { mask, details } = await runSearch(session, { ...shared, options });
          const allocation = prunableLayers(model.layout, mask.units).map(
            ({ block }) => details.allocation[block],
          );
          const candidates = new Candidates(model.layout, loaded, mask.layers, mask.unitSize);
          const { kl, esap } = closenessOf(
            (await candidates.score(scorer, [allocation], CLOSENESS))[0],
          );
          const row = [name, String(sparsity), String(details.scorings), shown(kl), shown(esap)];
          say(`  ${row.join("  ")}`);
          rows.push(row);
        }
      }
      return { title: `Pruning, calibrated on ${samples} samples, on held-out text`, rows };
    });
}

export const expertPruning = pruning("moe");
export const channelPruning = pruning("dense");
