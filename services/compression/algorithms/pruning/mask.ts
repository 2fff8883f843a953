/** The `mask` artifact: which positions of each block's MLP axis stay, and why. */
import { Type, type Static } from "@sinclair/typebox";
import { Value } from "@sinclair/typebox/value";
import { InputError } from "../../errors";
import { axisOf } from "../../families/architecture";
import { channelCut, type Cut } from "../../model/cut";
import type { Layout } from "../../model/layout";
import { type Folder, readJsonObject } from "../../sources/folder";
import { CHANNEL_MASK_FORMAT, MASK_FILE } from "./channel-mask";

export const MASK_FORMAT = 1;

const MaskLayer = Type.Object({
  block: Type.Integer({ minimum: 0 }),
  /** The importance of each position before pruning. */
  scores: Type.Array(Type.Number()),
  kept: Type.Array(Type.Integer({ minimum: 0 }), { minItems: 1 }),
  /** Each channel's mean activation, for bias correction. */
  meanActivations: Type.Optional(Type.Array(Type.Number())),
});

const Mask = Type.Object({
  format: Type.Literal(MASK_FORMAT),
  units: Type.Union([Type.Literal("experts"), Type.Literal("channels")]),
  /** The number of positions in one unit. */
  unitSize: Type.Integer({ minimum: 1 }),
  criterion: Type.String(),
  layers: Type.Array(MaskLayer, { minItems: 1 }),
});

export type Mask = Static<typeof Mask>;
export type MaskLayer = Static<typeof MaskLayer>;

function fits(layout: Layout, units: Mask["units"], layer: MaskLayer): boolean {
  const mlp = layout.architecture.blocks.at(layer.block)?.mlp;
  if (!mlp || (mlp.kind === "experts") !== (units === "experts")) return false;
  const axis = axisOf(mlp);
  const { groups = 1 } = axis;
  const length = layout.lengthOf(axis);
  const { kept } = layer;
  const isRising = kept.every((at, index) => at < (kept[index + 1] ?? length));
  const staysInGroup = (at: number, index: number): boolean =>
    Math.floor((at * groups) / length) === Math.floor((index * groups) / kept.length);
  const isEven = kept.length % groups === 0 && kept.every(staysInGroup);
  const isWhole =
    mlp.kind === "experts"
      ? kept.length >= mlp.leastKept
      : layer.meanActivations?.length === length;
  return layer.scores.length === length && isRising && isEven && isWhole;
}

/** Reads a mask, and refuses one that was made for a model of other shapes. */
export async function readMask(folder: Folder, layout: Layout): Promise<Mask> {
  const mask = await readJsonObject(folder, MASK_FILE);
  if (mask.format === CHANNEL_MASK_FORMAT) {
    throw new InputError(
      `${MASK_FILE} records what ${String(mask.method)} did, with training that it does not hold. Give the mask of an evo-esap stage.`,
    );
  }
  if (!Value.Check(Mask, mask)) {
    throw new InputError(`${MASK_FILE} is not a mask of format ${MASK_FORMAT}. Pull it again.`);
  }
  const mismatch = mask.layers.find(
    (layer, index) =>
      !fits(layout, mask.units, layer) || layer.block <= (mask.layers[index - 1]?.block ?? -1),
  );
  if (mismatch) {
    throw new InputError(
      `The mask's ${mask.units} do not fit block ${mismatch.block} of this model. ` +
        "Apply it to a model of the shape that it was made for.",
    );
  }
  return mask;
}

export function cutOf(layout: Layout, { block, kept, meanActivations = [] }: MaskLayer): Cut {
  const { mlp } = layout.architecture.blocks[block];
  if (!mlp) throw new Error(`Block ${block} has no MLP to cut.`);
  if (mlp.kind === "experts") return { coupling: mlp.experts, kept: { experts: [kept] } };
  return channelCut(layout, mlp, kept, meanActivations);
}
