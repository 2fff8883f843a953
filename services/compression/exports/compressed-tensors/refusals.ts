/** What no folder of compressed-tensors may hold, since vLLM would refuse or misread it. */
import { layerName, mambasOf } from "../../families/architecture";
import type { Layout } from "../../model/layout";
import { listed } from "../../stage/wording";
import { fusedModules } from "./fused";
import { fieldIgnoredByVllm } from "./served-config";
import { keyOf, type Scheme, schemesOf } from "./schemes";

type Schemes = ReadonlyMap<string, Scheme>;

function refusalOfConfig(layout: Layout): string | undefined {
  const field = fieldIgnoredByVllm(layout);
  return (
    field && `vLLM ignores this model's ${field}, and would give other logits. Export transformers.`
  );
}

function refusalOfEncodings(layout: Layout, schemes: Schemes): string | undefined {
  const [foreign] =
    [...layout.entries].find(([name, { encoding }]) => encoding && !schemes.has(name)) ?? [];
  if (!foreign) return undefined;
  if (layout.gridOf(foreign)?.blocks)
    return "This format holds none of llama.cpp's types. Set format: int, or export gguf.";
  return (
    `This format holds quantized weights with no adapter or codebook, and ${layerName(layout.asLinear(foreign))} is not one. ` +
    "End with a quantize or lr-qat stage, or export transformers. vLLM serves adapters from the peft export."
  );
}

function refusalOfFused(layout: Layout, schemes: Schemes): string | undefined {
  const mixed = fusedModules(layout).find(({ parts }) => {
    const keys = parts.map(({ weight }) => keyOf(schemes.get(weight)));
    return new Set(keys).size > 1;
  });
  return (
    mixed &&
    `vLLM runs ${listed(mixed.parts.map(layerName))} as one module, with one scheme. ` +
      "Give them the same overrides."
  );
}

function refusalOfZeroPoints({ architecture }: Layout, schemes: Schemes): string | undefined {
  const misread = mambasOf(architecture).find(
    ({ input }) => schemes.get(input.weight)?.weights.symmetric === false,
  );
  return (
    misread &&
    `vLLM misreads the zero points of ${layerName(misread.input)}. Set symmetric: true for it.`
  );
}

function refusalOfGroups(schemes: Schemes): string | undefined {
  const indivisible = [...schemes.values()].filter(
    ({ grid: { shape }, weights }) => shape[shape.length - 1] % (weights.group_size ?? 1) !== 0,
  );
  if (indivisible.length === 0) return undefined;
  const examples = indivisible
    .slice(0, 4)
    .map(({ linear, grid }) => `${linear.weight} (${grid.shape.at(-1)})`);
  return (
    `Groups of ${indivisible[0].weights.group_size} do not divide the inputs of ${indivisible.length} weights, such as ${examples.join(", ")}. ` +
    "Set a groupSize that does, or 0."
  );
}

export function refusalInEveryReader(layout: Layout): string | undefined {
  const schemes = schemesOf(layout);
  return (
    refusalOfConfig(layout) ??
    refusalOfEncodings(layout, schemes) ??
    refusalOfFused(layout, schemes) ??
    refusalOfZeroPoints(layout, schemes) ??
    refusalOfGroups(schemes)
  );
}
