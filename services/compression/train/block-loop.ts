/**
 * Compresses a model one block after another. Each block reads what the finished ones before it give,
 * and is judged by the parent's output. The loop owns memory, progress and saved state.
 */
import { copyFile } from "node:fs/promises";
import { join } from "node:path";
import type { Bars } from "../charts";
import { tokensIn, type Sample } from "../data/sample";
import type { Block } from "../families/family";
import type { Layout } from "../formats/layout";
import { writeSafetensors } from "../formats/save-checkpoint";
import { partName, storedTensorsOf, type Content } from "../formats/storage";
import type { Stage } from "../methods/method";
import { range, sum } from "../numbers";
import type { Progress } from "../progress";
import { seedFor } from "../random";
import type { Batch } from "../tensor/generated/sidecar";
import type { Model } from "../tensor/model";
import { overlay, type Overlay } from "../tensor/overlay";
import { compile, retrace } from "../tensor/program";
import type { Session } from "../tensor/session";
import { Tensor } from "../tensor/tensor";
import { openTrainer, shuffledEpochs, type Draw, type Objective } from "./train";

/** Raise the number when what is saved, or what it means, changes. */
const SAVED_BLOCK = "block 1";
/** How many steps' samples a block's variants are compared on. */
const JUDGING_DRAWS = 2;

const [output, reference] = [Tensor.input("output"), Tensor.input("reference")];
/** Relative to each token's own size, or the few huge states of some models would be all that counts. */
const BLOCK_ERROR = output.sub(reference).pow(2).sum(-1).div(reference.pow(2).sum(-1).add(1e-12));

export interface BlockWork {
  /** Ends with the block. */
  session: Session;
  block: Block;
  model: Model;
  objective: Objective;
  /** The block's error under these overlays. */
  errorOf(overlays: Overlay[]): Promise<number>;
  progress: Progress;
}

export interface BlockFigures {
  /** The block's error before it was tuned, and after. */
  before: number;
  after: number;
}

export interface BlockLoop<Figures extends BlockFigures> {
  /** The result's, in which each of a block's projections is encoded. */
  layout: Layout;
  samples: readonly Sample[];
  batch: number;
  /** Gives the parts of each of the block's projections, and figures that are JSON. */
  compress(work: BlockWork): Promise<{ contents: Map<string, Content>; figures: Figures }>;
}

/** Each step's samples are fixed, since their hidden states are held together. */
function divide(
  session: Session,
  samples: readonly Sample[],
  size: number,
): { batches: Batch[]; draws: Draw[] } {
  const batches: Batch[] = [];
  const draws = range(Math.ceil(samples.length / size)).map((index): Draw => {
    const own = session.batches(samples.slice(index * size, (index + 1) * size));
    return {
      batches: [],
      walkBatches: own.map((batch) => batches.push(batch) - 1),
      tokens: tokensIn(own),
    };
  });
  return { batches, draws };
}

function errorChart(figures: readonly BlockFigures[]): Bars {
  return {
    kind: "bars",
    id: "block-error",
    title: "Error by block",
    note: "The squared distance from the parent's output, over that output's squared length.",
    x: "Block",
    y: "Relative error",
    categories: figures.map((_, index) => String(index)),
    bars: { Before: figures.map(({ before }) => before), Tuned: figures.map(({ after }) => after) },
  };
}

function partsIn(file: string, layout: Layout, weight: string): Record<string, Tensor> {
  const parts = Object.keys(layout.entry(weight).encoding?.parts ?? {});
  return Object.fromEntries(
    parts.map((part) => [part, new Tensor("read", [file, partName(weight, part)])]),
  );
}

/** Takes a walk through a block as its file holds it, which is how the checkpoint will. */
async function advanceAsStored(
  session: Session,
  walk: string,
  layout: Layout,
  { linears }: Block,
  file: string,
): Promise<void> {
  const overlays: Overlay[] = [];
  for (const { weight } of linears) {
    const decoder = layout.entry(weight).encoding?.decoder;
    const [decoded] = await session.keep(
      decoder ? retrace(decoder, partsIn(file, layout, weight)) : [],
    );
    overlays.push(overlay.weight(weight, decoded));
  }
  await session.call("advance", { walk, overlays });
}

export async function compressBlocks<Figures extends BlockFigures>(
  stage: Stage,
  loop: BlockLoop<Figures>,
): Promise<{ contents: Map<string, Content>; figures: Figures[] }> {
  const { session, savepoints } = stage;
  const { layout } = loop;
  const { blocks } = layout.architecture;
  const { batches, draws } = divide(session, loop.samples, loop.batch);
  const walkOf = async ({ handle }: Model): Promise<string> =>
    (await session.call("openWalk", { scope: session.scope, model: handle, batches })).handle;
  const model = await stage.input.load(session);
  const walks = {
    walk: await walkOf(model),
    referenceWalk: await walkOf(await stage.parent.load(session)),
  };
  const folder = await stage.newFolder();

  async function compress(
    inner: Session,
    index: number,
    progress: Progress,
  ): Promise<{ value: Figures; file: string }> {
    const order = shuffledEpochs(draws, seedFor(stage.seed, blocks[index].module));
    const objective: Objective = {
      loss: compile([BLOCK_ERROR]),
      block: walks,
      draw: () => order.next().value,
    };
    async function errorOf(overlays: Overlay[]): Promise<number> {
      const { run } = await openTrainer(inner, objective, {
        model,
        overlays,
        groups: [],
        recomputeWeights: false,
      });
      const judged = draws.slice(0, JUDGING_DRAWS);
      const draw = {
        batches: [],
        walkBatches: judged.flatMap((one) => one.walkBatches),
        tokens: sum(judged.map((one) => one.tokens)),
      };
      return (await run(draw, "float32")).loss;
    }
    const made = await loop.compress({
      session: inner,
      block: blocks[index],
      model,
      objective,
      errorOf,
      progress,
    });
    const tensors = [...made.contents].flatMap(([weight, content]) =>
      storedTensorsOf(layout, weight).map((stored) => ({
        ...stored,
        rows: () => stored.from(content),
      })),
    );
    const file = join(folder, `${index}.safetensors`);
    await writeSafetensors(inner, file, tensors);
    return { value: made.figures, file };
  }

  // A block that was not saved is made again, and comes out the same.
  const saved = [];
  for (const index of blocks.keys())
    saved.push(await savepoints?.load<Figures>(`${SAVED_BLOCK} ${index}`));

  const contents = new Map<string, Content>();
  const figures: Figures[] = [];
  const tuning = stage.progress.part(0, 1, "tuning block by block");
  for (const [index, block] of blocks.entries()) {
    await session.call("advance", { walk: walks.referenceWalk, overlays: [] });
    const progress = tuning.part(index / blocks.length, (index + 1) / blocks.length);
    const { value, file = "" } =
      saved[index] ?? (await session.nested((inner) => compress(inner, index, progress)));
    if (!saved[index])
      await savepoints?.offer(`${SAVED_BLOCK} ${index}`, value, (path) => copyFile(file, path));
    await session.nested((inner) => advanceAsStored(inner, walks.walk, layout, block, file));

    for (const { weight } of block.linears) contents.set(weight, partsIn(file, layout, weight));
    figures.push(value);
    progress.report(1, { block: index, error: value.after });
    progress.draw(errorChart(figures));
  }
  return { contents, figures };
}
