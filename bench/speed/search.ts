import { range } from "../../services/compression/numbers";
import { say } from "../../services/platform/say";
import type { Line } from "./bench";
import { shown, spread } from "./figures";
import { caseOf, runSearch } from "./search-case";

const PAPER = { criterion: "reap", search: "paper" };

export const search: Line = (bench) =>
  bench.withSidecar(async (session) => {
    const { searches, repeats, searchSamples, sparsities } = bench.settings;
    const rows = [
      ["Case", "Paper, s", "Scorings", "ESAP", "Default, s", "Scorings", "ESAP", "Speed-up"],
    ];
    for (const sparsity of sparsities) {
      for (const seed of range(searches)) {
        const name = `${100 * sparsity}%, seed ${seed}`;
        say(`  ${name}`);
        const one = await caseOf(bench, session, await bench.moe(), { sparsity }, { seed });

        // The default search runs before and after the paper's, which takes too long to repeat.
        const runs = [await runSearch(session, one)];
        const { details: paper } = await runSearch(session, {
          ...one,
          options: { sparsity, ...PAPER },
        });
        while (runs.length < repeats) runs.push(await runSearch(session, one));

        const [{ details }] = runs;
        const seconds = runs.map((run) => run.details.searchSeconds);
        rows.push([
          ...[name, shown(paper.searchSeconds), String(paper.scorings), paper.fitness.toFixed(4)],
          ...[spread(seconds), String(details.scorings), details.fitness.toFixed(4)],
          spread(seconds.map((own) => paper.searchSeconds / own)),
        ]);
      }
    }
    return {
      title: `The search on ${searchSamples} samples, with calibration on both sides`,
      rows,
    };
  });
