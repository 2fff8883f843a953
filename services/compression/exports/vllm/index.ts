/** A folder that vLLM serves, quantized or not. Layers of different sizes need the plugin. */
import { kvCacheSites } from "../../encodings/activations";
import { layerName } from "../../families/architecture";
import { ModelConfig } from "../../families/config";
import type { Layout } from "../../model/layout";
import { KV_CACHE_SCHEME } from "../compressed-tensors/inputs";
import { refusalInEveryReader } from "../compressed-tensors/refusals";
import { servedConfig } from "../compressed-tensors/served-config";
import { type Scheme, schemesOf } from "../compressed-tensors/schemes";
import { compressedBytes, writeCompressed } from "../compressed-tensors/writer";
import type { ExportFormat } from "../format";
import { kernelsOf, LAST_RESORT } from "./kernels";
import { needsPlugin, pluginFields, refusalOfLayers } from "./layers";
import { TESTED_TYPES } from "./models";
import { refusalOfSharding } from "./sharding";

/** vLLM's lookup of embeddings unpacks whole words, and reads no zero points. */
const EMBEDDING_BITS = [2, 4, 8];

const supportFor = ({ config }: Layout) => TESTED_TYPES[String(config.model_type)];

function refusalOfType(layout: Layout): string | undefined {
  const [support, type] = [supportFor(layout), String(layout.config.model_type)];
  if (layout.isEncoded && !support?.quantized)
    return `Espalier writes no quantized ${type} models for vLLM. Export transformers instead.`;
  const kinds = new Set(new ModelConfig(layout.config).list("layer_types"));
  if (["qwen2", "qwen3"].includes(type) && kinds.size > 1)
    return `vLLM runs no ${type} model with a sliding window in only some layers. Export transformers instead.`;
  if (needsPlugin(layout) && !support)
    return `The plugin builds no ${type} layers of different sizes. Prune with search: uniform.`;
  return undefined;
}

function refusalOfHooks(layout: Layout): string | undefined {
  const schemes = schemesOf(layout);
  const cached = layout.architecture.blocks.flatMap(({ attention = "" }) =>
    kvCacheSites(attention),
  );
  const isServed = [...layout.activationHooks].every(([site, { format }]) =>
    cached.includes(site) ? format === KV_CACHE_SCHEME.format : schemes.get(site)?.inputs,
  );
  return isServed
    ? undefined
    : "vLLM has no kernel that quantizes activations in this way. In quantize or lr-qat, set " +
        "activations. In pe-qat, set bits: 8 and thresholds: tensor.";
}

function refusalOfScheme(layout: Layout, scheme: Scheme): string | undefined {
  const { linear, grid, weights, inputs } = scheme;
  if (linear.weight === layout.architecture.embedding) {
    if (!supportFor(layout)?.embeddings)
      return "vLLM reads this model type's embeddings only unquantized. Leave embeddings and a tied head out.";
    const isRead =
      grid.kind === "int" && weights.symmetric && EMBEDDING_BITS.includes(weights.num_bits);
    if (!isRead)
      return `vLLM reads embeddings only as symmetric integers of 2, 4 or 8 bits. Give ${layerName(linear)} such an override.`;
  }
  if (!linear.isExpertTensor) return undefined;
  if (grid.kind === "fp8" && !inputs)
    return "vLLM runs FP8 experts only on FP8 activations. Set activations: fp8.";
  return undefined;
}

export const vllm: ExportFormat = {
  version: 1,
  runsChanges: true,
  holds: ({ widthStep }, layout) => widthStep !== undefined && supportFor(layout) !== undefined,

  refusal(layout, _files, serving = {}) {
    const ofSchemes = [...schemesOf(layout).values()].map((one) => refusalOfScheme(layout, one));
    return (
      refusalOfLayers(layout) ??
      refusalOfHooks(layout) ??
      refusalOfType(layout) ??
      refusalInEveryReader(layout) ??
      ofSchemes.find(Boolean) ??
      refusalOfSharding(layout, serving)
    );
  },

  plan(layout, _files, { tensorParallel } = {}) {
    const kernels = kernelsOf(layout, tensorParallel);
    const rare = kernels.find(({ byGpu }) => [LAST_RESORT, "none"].includes(byGpu.Ampere));
    const warnings = [];
    if (rare) {
      warnings.push(
        `For ${rare.scheme}, vLLM has no kernel but perhaps ${LAST_RESORT}, on NVIDIA's GPUs. ` +
          "Its usual ones take 4 bits, or 8 symmetric bits, in groups of 32, 64 or 128.",
      );
    }
    if (!supportFor(layout)) {
      warnings.push(
        `The vllm export is not tested for ${String(layout.config.model_type)} models, which vLLM may not know.`,
      );
    }
    return { bytes: compressedBytes(layout), warnings, kernels, hasUnsupportedBits: Boolean(rare) };
  },

  loading: (layout) => (needsPlugin(layout) ? { needsPlugin: true } : {}),

  write(session, checkpoint, target, progress) {
    const { layout } = checkpoint;
    const config = { ...servedConfig(layout), ...(needsPlugin(layout) && pluginFields(layout)) };
    return writeCompressed(session, checkpoint, config, target, progress);
  },
};
