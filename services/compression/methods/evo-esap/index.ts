/**
 * EvoESAP: Non-Uniform Expert Pruning for Sparse MoE
 * https://arxiv.org/abs/2603.06003
 *
 * This implementation also prunes the channels of dense MLPs.
 */
import { MASK_FILE } from "../../algorithms/pruning/channel-mask";
import { cutOf, type Mask, type MaskLayer, readMask } from "../../algorithms/pruning/mask";
import { CLOSENESS, closenessOf, Scorer } from "../../inference/scorer";
import { cutRevision } from "../../model/cut";
import { sum } from "../../numbers";
import type { Method } from "../../stage/method";
import { costOfEqualLayers, percent } from "../../stage/wording";
import { drawMask } from "./charts";
import { Candidates } from "./fitness";
import { Options, type Settings } from "./options";
import { plan } from "./plan";
import { assistSearch, findMask } from "./search";
import { prunableLayers, searchSpace } from "./units";

/** This many held-out samples are enough to show that a search overfitted. */
const REVIEW_SAMPLES = 32;

interface Described {
  allocation: number[];
  heldOut?: Record<"uniform" | "searched", { kl: number }>;
}

function unitsRemoved({ unitSize }: Mask, { scores, kept }: MaskLayer): number {
  return (scores.length - kept.length) / unitSize;
}

export const evoEsap: Method<typeof Options, Settings> = {
  name: "evo-esap",
  version: 4,
  summary:
    "Prunes an MoE's experts or a dense model's channels, and searches for how many to remove from each layer.",
  options: Options,
  mainOptions: ["sparsity", "search", "criterion"],
  plan,
  assist: assistSearch,

  async run(stage, settings) {
    const { input } = stage;
    const { layout } = input;
    const { mask, details } = stage.sources.mask
      ? { mask: await readMask(stage.sources.mask, layout), details: {} }
      : await findMask(stage, settings);
    if (stage.sources.mask) drawMask(stage.progress, mask);

    const allocation = layout.architecture.blocks.map(() => 0);
    for (const layer of mask.layers) allocation[layer.block] = unitsRemoved(mask, layer);
    const cuts = mask.layers.map((layer) => cutOf(layout, layer));
    return {
      ...cutRevision(layout, (name) => input.tensor(name), cuts),
      details: { allocation, criterion: mask.criterion, ...details },
      artifacts: [{ kind: "mask", files: { [MASK_FILE]: mask } }],
    };
  },

  /** Compares the searched allocation with the uniform one, on held-out text. */
  async review({ session, input, artifacts, heldOut }, settings) {
    if (!artifacts.mask || settings.mask || settings.search === "uniform") return {};
    const mask = await readMask(artifacts.mask, input.layout);
    const space = searchSpace(prunableLayers(input.layout, mask.units), settings);
    const searched = mask.layers.map((layer) => unitsRemoved(mask, layer));

    const model = await input.load(session);
    const scorer = await Scorer.open(session, model, heldOut.slice(0, REVIEW_SAMPLES));
    const candidates = new Candidates(input.layout, model, mask.layers, mask.unitSize);
    const scores = await candidates.score(scorer, [space.uniform(), searched], CLOSENESS);
    const [ofUniform, ofSearched] = scores.map(closenessOf);
    return { heldOut: { uniform: ofUniform, searched: ofSearched } };
  },

  describe({ mask, search, sparsity, units }, { allocation, heldOut }: Described) {
    if (mask) return "Removed the experts or channels that an earlier job's mask names.";
    const count = units === "experts" ? ` (${sum(allocation)} in all)` : "";
    const spread =
      search === "uniform"
        ? "evenly over the layers"
        : "after a search for how many each layer can spare";
    const done = `Removed the least important ${percent(sparsity)} of the ${units}${count}, ${spread}.`;
    return heldOut ? `${done} ${costOfEqualLayers(heldOut.uniform.kl, heldOut.searched.kl)}` : done;
  },
};
