/** One pruning problem, as both sides are given it. */
import { MASK_FILE } from "../../services/compression/algorithms/pruning/channel-mask";
import type { Mask } from "../../services/compression/algorithms/pruning/mask";
import type { SearchSpace } from "../../services/compression/algorithms/search/space";
import type { Checkpoint } from "../../services/compression/checkpoint/checkpoint";
import type { Settings } from "../../services/compression/methods/evo-esap/options";
import { prunableLayers, searchSpace } from "../../services/compression/methods/evo-esap/units";
import { runAlone } from "../../services/compression/recipe/run-alone";
import type { LocalStore } from "../../services/compression/stage/local-store";
import type { Sample } from "../../services/compression/tensor/sample";
import type { Session } from "../../services/compression/tensor/session";
import { type Bench, tokensOf } from "./bench";
import type { Plain } from "./plain-process";

const CALIBRATION_SAMPLES = 64;

export interface Case {
  model: Checkpoint;
  calibration: readonly Sample[];
  search: readonly Sample[];
  seed: number;
  store?: LocalStore;
  options: { sparsity: number; criterion?: string; search?: string };
}

export interface Searched {
  details: { allocation: number[]; fitness: number; searchSeconds: number; scorings: number };
  settings: Settings;
  mask: Mask;
}

/** Each seed has other windows of the text. */
export async function caseOf(
  bench: Bench,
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
        store: one.store,
        samples: (role) => Promise.resolve(role === "search" ? one.search : one.calibration),
      },
    );
    return { details, settings: plan.options, mask: artifacts?.[0].files?.[MASK_FILE] } as Searched;
  });
}

export function spaceOf({ model }: Case, { settings }: Searched): SearchSpace {
  return searchSpace(prunableLayers(model.layout, "experts"), settings);
}

/** Gives the baseline the same model, samples and order of removal. */
export function preparePlain(
  plain: Plain,
  { model, search }: Case,
  { mask }: Searched,
): Promise<void> {
  const layers = mask.layers.map(({ block, scores }) => {
    return [model.layout.architecture.blocks[block].mlp?.module ?? "", scores];
  });
  return plain.call("open", model.path, layers, tokensOf(search));
}
