/** Which weights a stage quantizes, and on which grid each. */
import { InputError } from "../../errors";
import { layerName, tablesOf, type Linear } from "../../families/family";
import type { Layout } from "../../formats/layout";
import { Fp8Grid, Nvfp4Grid } from "../../quantization/float-grids";
import { Grid } from "../../quantization/grid";
import type { GroupedGrid } from "../../quantization/grouped-grid";
import { halfTypeOf, type Peaks } from "../../quantization/half-precision";
import { onGrids, type Quantization } from "../../quantization/quantized-model";
import { DEFAULT_SCHEME, fixedByFormat, type Override, type Scheme, type Settings } from "./options";

export interface Target {
  linear: Linear;
  scheme: Scheme;
  /** An override has set its width, so a search leaves it alone. */
  isPinned: boolean;
}

/** Whether a pattern spells some whole dotted parts of a name. */
export function matches(pattern: string, name: string): boolean {
  const text = `.${name}.`;
  let from = 0;
  for (const piece of `.${pattern}.`.split("*")) {
    const at = text.indexOf(piece, from);
    if (at < 0) return false;
    from = at + piece.length;
  }
  return true;
}

function overridden(scheme: Scheme, override: Override, index: number): Scheme {
  // Bits alone mean integers, and nothing that a float format had set carries over to them.
  const format = override.format ?? (override.bits === undefined ? scheme.format : "int");
  const before = format === scheme.format || scheme.format === "int" ? scheme : DEFAULT_SCHEME;
  const { bits = before.bits, groupSize = before.groupSize, symmetric = before.symmetric } = override;
  const fixed = fixedByFormat({ ...override, format }, `overrides[${index}].`);
  return { format, bits, groupSize, symmetric, ...fixed };
}

function candidatesIn(layout: Layout, settings: Settings): Linear[] {
  const { embedding, head } = tablesOf(layout.architecture);
  if (layout.architecture.tied) return [...layout.linears(), ...(settings.embeddings || settings.head ? [embedding] : [])];
  return [...layout.linears(), ...(settings.embeddings ? [embedding] : []), ...(settings.head ? [head] : [])];
}

export function targetsOf(layout: Layout, settings: Settings): Target[] {
  const candidates = candidatesIn(layout, settings);
  const { tied, embedding } = layout.architecture;
  const isMatch = ({ pattern }: Override, linear: Linear): boolean => {
    const alias = tied && linear.weight === embedding ? [tablesOf(layout.architecture).head] : [];
    return [linear, ...alias].some((one) => matches(pattern, layerName(one)));
  };
  for (const [index, override] of settings.overrides.entries()) {
    if (candidates.some((linear) => isMatch(override, linear))) continue;
    const names = candidates.slice(0, layout.architecture.blocks[0].linears.length).map(layerName);
    throw new InputError(
      `No layer that this stage quantizes matches "${override.pattern}". The first block has ` +
        `${names.join(", ")}. The tables count only with embeddings: true or head: true.`,
      `overrides[${index}].pattern`,
    );
  }

  const targets = candidates.flatMap((linear) => {
    const { format, bits, groupSize, symmetric } = settings;
    let scheme: Scheme = { format, bits, groupSize, symmetric };
    let [isSkipped, isPinned] = [false, false];
    for (const [index, override] of settings.overrides.entries()) {
      if (!isMatch(override, linear)) continue;
      scheme = overridden(scheme, override, index);
      isSkipped = override.skip ?? isSkipped;
      isPinned ||= override.bits !== undefined || scheme.format !== "int";
    }
    return isSkipped ? [] : [{ linear, scheme, isPinned }];
  });
  if (targets.length === 0) throw new InputError("Every layer is skipped. Skip fewer.", "overrides");
  return targets;
}

export function gridFor(layout: Layout, { linear, scheme }: Target, peaks?: Peaks): GroupedGrid {
  const shape = layout.matrixShape(linear);
  const scaleType = halfTypeOf(linear.weight, peaks);
  if (scheme.format === "int") return new Grid(scheme, shape, scaleType);
  if (scheme.format === "fp8") return new Fp8Grid(shape, scaleType);
  // Servers fuse the projections that share an input, and want one global scale for them.
  const inputOf = (one: Linear): string => one.sharesInputWith ?? one.weight;
  const fused = [linear, ...layout.linears().filter((one) => inputOf(one) === inputOf(linear))];
  return new Nvfp4Grid(shape, Math.max(...fused.map(({ weight }) => peaks?.get(weight) ?? 1)));
}

export function quantizationOf(layout: Layout, targets: readonly Target[], peaks?: Peaks): Quantization<GroupedGrid> {
  const linears = targets.map((one) => ({ linear: one.linear, grid: gridFor(layout, one, peaks) }));
  return onGrids(layout, linears, peaks);
}
