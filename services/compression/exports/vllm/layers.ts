/** Describes layers of different sizes to the plugin in integrations/vllm. */
import { attentionsOf, type Block, moeLayersOf } from "../../families/architecture";
import type { Coupling } from "../../families/coupling";
import type { Layout } from "../../model/layout";
import { hasOwnRouting } from "../../model/routing";
import { storedSizes } from "../../model/stored-sizes";
import { CLASS_PREFIX } from "../../tensor/generated/constants";
import { servedConfig } from "../compressed-tensors/served-config";

/** Raise this when `espalier_layers` changes, here and in the plugin. */
const LAYERS_FORMAT = 1;

function mlpCouplings({ mlp }: Block): Coupling[] {
  if (!mlp) return [];
  return mlp.kind === "experts" ? [mlp.experts, mlp.channels] : [mlp.channels];
}

/** The config fields with which the stock class builds this block's MLP. */
function fieldsOf(layout: Layout, block: Block): Record<string, number> {
  const sized = mlpCouplings(block).flatMap((coupling) =>
    Object.entries(layout.sizesOf(coupling)).flatMap(([axis, size]) =>
      (coupling.configKeys[axis] ?? []).map((key) => [key, size] as const),
    ),
  );
  const { mlp } = block;
  const routed = mlp?.kind === "experts" ? mlp.router.topKKeys.map((key) => [key, mlp.topK]) : [];
  return Object.fromEntries([...sized, ...routed]) as Record<string, number>;
}

export function needsPlugin(layout: Layout): boolean {
  return storedSizes(layout).own.length > 0 || hasOwnRouting(layout);
}

/** Says why the plugin cannot build a layout's layers. */
export function refusalOfLayers(layout: Layout): string | undefined {
  const { architecture } = layout;
  if (moeLayersOf(architecture).some(({ rerouting }) => rerouting))
    return "vLLM runs as many experts for every token, with the router's own weights. Use policy: schedule or uniform, with mixing: native.";
  const built = new Set(architecture.blocks.flatMap(mlpCouplings));
  const { own } = storedSizes(layout);
  const unbuilt =
    attentionsOf(architecture).find(({ rope }) => rope && layout.entries.has(rope.frequencies)) ??
    own.find((coupling) => !built.has(coupling) || Object.keys(coupling.configKeys).length === 0);
  return (
    unbuilt &&
    `vLLM has no setting for the new sizes of ${unbuilt.module}. Prune whole experts, or the channels of dense MLPs.`
  );
}

/**
 * The plugin's own architecture makes stock vLLM refuse the model. The stock fields hold the largest
 * sizes, by which vLLM sizes its buffers and looks for experts' weights.
 */
export function pluginFields(layout: Layout): Record<string, unknown> {
  const layers = layout.architecture.blocks.map((block) => fieldsOf(layout, block));
  const largest: Record<string, number> = {};
  for (const [key, size] of layers.flatMap((fields) => Object.entries(fields)))
    largest[key] = Math.max(largest[key] ?? 0, size);
  return {
    ...largest,
    architectures: servedConfig(layout).architectures.map((stock) => CLASS_PREFIX + stock),
    espalier_layers: { format: LAYERS_FORMAT, layers },
  };
}
