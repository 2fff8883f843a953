/** Whether vLLM can share a model among the ranks of a tensor-parallel group, in whole groups of weights. */
import { attentionsOf, layerName, type Linear, mlpsOf } from "../../families/architecture";
import type { Layout } from "../../model/layout";
import { schemesOf } from "../compressed-tensors/schemes";
import type { Serving } from "../format";

/** Each rank holds a share of these projections' inputs. */
export function rowParallel({ architecture }: Layout): Linear[] {
  const writers = architecture.blocks.flatMap(({ branches = [] }) =>
    branches.flatMap((branch) => branch.writers),
  );
  return [...new Set([...writers, ...mlpsOf(architecture).map(({ down }) => down)])];
}

function refusalOfHeads(layout: Layout, ranks: number): string | undefined {
  for (const attention of attentionsOf(layout.architecture)) {
    const { heads, keyHeads = heads } = layout.sizesOf(attention);
    if (heads % ranks !== 0 || (keyHeads % ranks !== 0 && ranks % keyHeads !== 0))
      return `${ranks} ranks cannot share ${heads} heads and ${keyHeads} KV heads. Use another tensorParallel.`;
  }
  return undefined;
}

export function refusalOfSharding(
  layout: Layout,
  { tensorParallel: ranks = 1, widthStep = 0 }: Serving,
): string | undefined {
  const ofHeads = refusalOfHeads(layout, ranks);
  if (ofHeads) return ofHeads;
  const schemes = schemesOf(layout);
  const searched = new Set(mlpsOf(layout.architecture).map(({ down }) => down.weight));
  for (const linear of rowParallel(layout)) {
    const group = schemes.get(linear.weight)?.weights.group_size ?? 1;
    const [inputs, multiple] = [layout.matrixShape(linear).at(-1) ?? 0, ranks * group];
    const needs =
      `With tensorParallel: ${ranks}${group > 1 ? ` and groups of ${group}` : ""}, ` +
      `the inputs of ${layerName(linear)} must be a multiple of ${multiple}`;
    if (inputs % multiple !== 0)
      return `${needs}, and it has ${inputs}. Use fewer ranks or a smaller groupSize, or prune in such steps.`;
    if (searched.has(linear.weight) && widthStep % multiple !== 0)
      return `${needs}, and a search changes them in steps of ${widthStep}. Set its granularity or multiple to ${multiple}.`;
  }
  return undefined;
}
