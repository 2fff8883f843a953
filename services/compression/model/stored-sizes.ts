/** How config.json tells the sizes of coupled channels: in stock fields where it can, or one by one. */
import { couplingsOf, denseMlpsOf } from "../families/architecture";
import { attributesAt, type Coupling } from "../families/coupling";
import type { Layout } from "./layout";

export interface StoredSizes {
  /** Stock fields, each with its aliases, that hold for every block. */
  fields: [keys: readonly string[], size: number][];
  /** The couplings that no such field describes. */
  own: Coupling[];
  shapes: Record<string, number[]>;
  attributes: Record<string, number>;
}

function changedAxes(layout: Layout, coupling: Coupling): string[] {
  const sizes = Object.entries(layout.sizesOf(coupling));
  return sizes.filter(([axis, size]) => size !== coupling.configured[axis]).map(([axis]) => axis);
}

/** Maps each stock config field to the sizes of the couplings that it describes. */
function sizesByField(layout: Layout): Map<string, Set<number>> {
  const byField = new Map<string, Set<number>>();
  for (const coupling of couplingsOf(layout.architecture)) {
    for (const [axis, size] of Object.entries(layout.sizesOf(coupling))) {
      const field = coupling.configKeys[axis]?.[0];
      if (field) byField.set(field, (byField.get(field) ?? new Set<number>()).add(size));
    }
  }
  return byField;
}

/** Without `usesFields`, the stock fields stay as they are. */
export function storedSizes(layout: Layout, usesFields = true): StoredSizes {
  const byField = sizesByField(layout);
  const stored: StoredSizes = { fields: [], own: [], shapes: {}, attributes: {} };
  for (const coupling of couplingsOf(layout.architecture)) {
    const sizes = layout.sizesOf(coupling);
    const fields = changedAxes(layout, coupling).map((axis): StoredSizes["fields"][number] => [
      coupling.configKeys[axis] ?? [],
      sizes[axis],
    ]);
    if (fields.every(([[field]]) => usesFields && byField.get(field)?.size === 1)) {
      stored.fields.push(...fields);
      continue;
    }
    stored.own.push(coupling);
    for (const { tensor } of layout.membersOf(coupling))
      stored.shapes[tensor] = [...layout.entry(tensor).shape];
    Object.assign(stored.attributes, attributesAt(coupling, sizes));
  }
  return stored;
}

/** Whether a stock config can express all the layout's sizes. */
export function hasEqualLayers(layout: Layout): boolean {
  return storedSizes(layout).own.length === 0;
}

/** Whether the layers are equal but for the widths of dense MLPs. */
export function differsOnlyInWidths(layout: Layout): boolean {
  const widths: Coupling[] = denseMlpsOf(layout.architecture).map(({ channels }) => channels);
  return storedSizes(layout).own.every((coupling) => widths.includes(coupling));
}
