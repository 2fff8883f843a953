import type { Sample } from "../../services/compression/data/sample";
import { scoredTokens, Scorer } from "../../services/compression/evaluate/scorer";
import type { Checkpoint } from "../../services/compression/formats/checkpoint";
import { Candidates } from "../../services/compression/methods/evo-esap/fitness";
import type { Settings } from "../../services/compression/methods/evo-esap/options";
import { prunableLayers, searchSpace } from "../../services/compression/methods/evo-esap/units";
import { runAlone } from "../../services/compression/methods/run-alone";
import { range } from "../../services/compression/numbers";
import { Progress } from "../../services/compression/progress";
import { MASK_FILE, type Mask } from "../../services/compression/pruning/mask";
import { Random } from "../../services/compression/random";
import { evolve } from "../../services/compression/search/evolution";
import { Scoreboard } from "../../services/compression/search/scoreboard";
import type { Allocation, SearchSpace } from "../../services/compression/search/space";
import { divergence } from "../../services/compression/tensor/kernels";
import type { Session } from "../../services/compression/tensor/session";
import { say } from "../../services/platform/runtime/say";
import { inTurns, ratios, secondsOf, shown, spread } from "./figures";
import type { Plain } from "./plain-process";
import { tokensOf, type Line, type Workbench } from "./workbench";

const CALIBRATION_SAMPLES = 64;
const CRITERIA = ["reap", "ean", "seer", "frequency"];
/** Each round of the `candidate` line scores so many, one at a time. */
const CANDIDATES = 10;

export interface Case {
  model: Checkpoint;
  calibration: readonly Sample[];
  search: readonly Sample[];
  seed: number;
  options: { sparsity: number; criterion?: string; search?: string };
}

interface Searched {
  details: { allocation: number[]; fitness: number; searchSeconds: number; scorings: number };
  settings: Settings;
  mask: Mask;
}

/** Each seed has other windows of the text. */
export async function caseOf(
  bench: Workbench,
  session: Session,
  model: Checkpoint,
  options: Case["options"],
  { seed = 0, searchSamples = bench.settings.searchSamples } = {},
): Promise<Case> {
  const windows = Math.max(CALIBRATION_SAMPLES, searchSamples);
  const own = (await bench.samples(session, model, (seed + 1) * windows)).slice(-windows);
  const [calibration, search] = [own.slice(0, CALIBRATION_SAMPLES), own.slice(0, searchSamples)];
  return { model, calibration, search, seed, options };
}

export function runSearch(session: Session, one: Case): Promise<Searched> {
  return session.nested(async (own) => {
    const { details, plan, artifacts } = await runAlone(
      own,
      one.model,
      { method: "evo-esap", ...one.options },
      {
        seed: one.seed,
        samples: (role) => Promise.resolve(role === "search" ? one.search : one.calibration),
      },
    );
    return { details, settings: plan.options, mask: artifacts?.[0].files[MASK_FILE] } as Searched;
  });
}

function spaceOf({ model }: Case, { settings }: Searched): SearchSpace {
  return searchSpace(prunableLayers(model.layout, "experts"), settings);
}

/** Gives the baseline the same model, samples and order of removal. */
function preparePlain(plain: Plain, { model, search }: Case, { mask }: Searched): Promise<void> {
  const layers = mask.layers.map(({ block, scores }) => {
    return [model.layout.architecture.blocks[block].mlp.module, scores];
  });
  return plain.call("open", model.path, layers, tokensOf(search));
}

export const candidate: Line = (bench) =>
  bench.withBoth("Pruning", async (session, plain) => {
    const one = await caseOf(bench, session, await bench.moe(), {
      sparsity: 0.5,
      search: "uniform",
    });
    const ranked = await runSearch(session, one);
    await preparePlain(plain, one, ranked);
    await plain.call("run_parent");

    const model = await one.model.load(session);
    const scorer = await Scorer.open(session, model, one.search);
    const candidates = new Candidates(one.model.layout, model, ranked.mask.layers, 1);
    const { esap } = divergence(scoredTokens);
    const [space, random] = [spaceOf(one, ranked), new Random(0, "candidates")];
    const allocations = range(CANDIDATES).map(() => space.random(random));
    const scorings = [
      (allocation: Allocation) => plain.call<number>("score", allocation),
      async (allocation: Allocation) =>
        (await candidates.score(scorer, [allocation], { esap }))[0].esap.perSample,
    ];

    const scores: number[][] = [[], []];
    const [theirs, ours] = await inTurns(
      bench.settings.repeats,
      scorings.map((score, side) => async () => {
        for (const [index, allocation] of allocations.entries())
          scores[side][index] = await score(allocation);
      }),
    );
    const gap = Math.max(...scores[0].map((score, index) => Math.abs(score - scores[1][index])));
    const toMs = 1000 / CANDIDATES;
    return {
      title: `One MoE candidate, scored on ${scorer.tokens} tokens with no layer reused`,
      rows: [
        ["Stock, ms", "Ours, ms", "Speed-up", "Largest gap in ESAP"],
        [
          spread(theirs, toMs),
          spread(ours, toMs),
          spread(ratios(theirs, ours)),
          gap.toExponential(0),
        ],
      ],
    };
  });

async function searchPlainly(
  plain: Plain,
  one: Case,
  ours: Searched,
): Promise<{ board: Scoreboard; seconds: number }> {
  await preparePlain(plain, one, ours);
  const board = new Scoreboard(spaceOf(one, ours), async (allocations) => {
    const scores: number[] = [];
    for (const allocation of allocations) scores.push(await plain.call("score", allocation));
    return scores;
  });
  const seconds = await secondsOf(async () => {
    await plain.call("run_parent");
    await evolve(board, ours.settings, new Random(one.seed, "search"), new Progress());
  });
  return { board, seconds };
}

export const search: Line = (bench) =>
  bench.withBoth("Pruning", async (session, plain) => {
    const { searches, repeats, searchSamples } = bench.settings;
    const rows = [
      [
        "Case",
        "Paper, s",
        "Scorings",
        "Ours, s",
        "Scorings",
        "Speed-up",
        "Paper's ESAP",
        "Ours less that",
      ],
    ];
    for (const sparsity of [0.25, 0.5]) {
      for (const seed of range(searches)) {
        const criterion = CRITERIA[seed % CRITERIA.length];
        const name = `${100 * sparsity}%, ${criterion}, seed ${seed}`;
        say(`  ${name}`);
        const one = await caseOf(
          bench,
          session,
          await bench.moe(),
          { sparsity, criterion },
          { seed },
        );

        // Ours runs before and after the baseline, which is too long to repeat.
        const runs = [await runSearch(session, one)];
        const { board, seconds } = await searchPlainly(plain, one, runs[0]);
        while (runs.length < repeats) runs.push(await runSearch(session, one));

        const { mask, details } = runs[0];
        const chosen = mask.layers.map(({ block }) => details.allocation[block]);
        const gap = (await plain.call<number>("score", chosen)) - board.best.fitness;
        const ours = runs.map((run) => run.details.searchSeconds);
        rows.push([
          ...[name, shown(seconds), String(board.scorings), spread(ours), String(details.scorings)],
          ...[
            spread(ours.map((own) => seconds / own)),
            board.best.fitness.toFixed(4),
            gap.toFixed(4),
          ],
        ]);
      }
    }
    return {
      title: `The search, on ${searchSamples} samples. The baseline scores both results`,
      rows,
    };
  });
