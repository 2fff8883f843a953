/** Writes a layout's config.json. stored-config.ts says what its `espalier` field holds, and reads it. */
import { attentionsOf, moeLayersOf } from "../families/architecture";
import { withField } from "../families/config";
import type { Layout, PreparedRate } from "../model/layout";
import { cutToPruningRate } from "../model/pruning-rates";
import { configWithTopK, hasOwnRouting } from "../model/routing";
import { storedSizes, type StoredSizes } from "../model/stored-sizes";
import { mapValues } from "../records";
import { CHECKPOINT_FORMAT, CLASS_PREFIX } from "../tensor/generated/constants";
import { type StoredProgram, trace } from "../tensor/program";
import { Tensor } from "../tensor/tensor";
import { type Changes, type StoredPruningRate, TOP_K } from "./stored-config";
import { type StoredEncoding, storeEncoding } from "./stored-encoding";

/** Gives a program's position in a list, to which it is added if it is new. */
function listedIn(programs: StoredProgram[]): (program: StoredProgram) => number {
  const positions = new Map<string, number>();
  return (program) => {
    const text = JSON.stringify(program);
    const position = positions.get(text) ?? programs.push(program) - 1;
    positions.set(text, position);
    return position;
  };
}

function attentionChanges(layout: Layout): Pick<Changes, "keyHeads" | "rotations"> {
  const changes: Pick<Changes, "keyHeads" | "rotations"> = {};
  for (const { module, keyHeadOf, rope } of attentionsOf(layout.architecture)) {
    if (keyHeadOf) (changes.keyHeads ??= {})[module] = [...keyHeadOf];
    if (rope && layout.entries.has(rope.frequencies))
      (changes.rotations ??= {})[module] = { pairs: rope.pairs, sites: [...rope.sites] };
  }
  return changes;
}

function pruningRateChanges(layout: Layout, rate: PreparedRate): StoredPruningRate {
  const cut = cutToPruningRate(layout, rate);
  const biases = mapValues(rate.biases ?? {}, (values) =>
    Buffer.from(Float32Array.from(values).buffer).toString("base64"),
  );
  const programs: StoredProgram[] = [];
  const positionOf = listedIn(programs);
  const tensors = [...cut.changes].map(
    ([name, change]) => [name, positionOf(trace([change(Tensor.input("values"))]))] as const,
  );
  const forLoader = {
    changes: changesOf(cut.layout, storedSizes(cut.layout, false)),
    cuts: { tensors: Object.fromEntries(tensors), programs },
  };
  return { sizes: rate.sizes, biases, ...forLoader };
}

function changesOf(layout: Layout, sizes: StoredSizes): Changes {
  const decoders: StoredProgram[] = [];
  const positionOf = listedIn(decoders);
  const changes: Changes = {
    format: CHECKPOINT_FORMAT,
    shapes: sizes.shapes,
    attributes: { ...sizes.attributes },
    encoded: {},
    decoders,
    ...attentionChanges(layout),
  };

  for (const [name, { shape, encoding }] of layout.entries)
    if (encoding) changes.encoded[name] = storeEncoding(shape, encoding, positionOf);
  for (const [site, { format, parts, program }] of layout.activationHooks) {
    changes.taps ??= {};
    changes.taps[site] = {
      ...(format && { format }),
      parts: parts as StoredEncoding["parts"],
      program: positionOf(program),
    };
  }

  const rerouted = hasOwnRouting(layout) ? moeLayersOf(layout.architecture) : [];
  for (const { router, topK, rerouting, expertsModule } of rerouted) {
    changes.attributes[router.module + TOP_K] = topK;
    if (!rerouting) continue;
    changes.routers ??= {};
    changes.routers[router.module] = { experts: expertsModule, program: positionOf(rerouting) };
  }

  for (const [rate, left] of Object.entries(layout.pruningRates ?? {}))
    (changes.rates ??= {})[rate] = pruningRateChanges(layout, left);
  if (layout.base) changes.base = writeConfig(layout.base.layout).espalier ?? null;
  return changes;
}

function isStock({ shapes, attributes, encoded, taps, rotations, rates, base }: Changes): boolean {
  const isEmpty = (field: object = {}): boolean => Object.keys(field).length === 0;
  return base === undefined && [shapes, attributes, encoded, taps, rotations, rates].every(isEmpty);
}

/** config.json for a layout. Where stock classes can express it, it is a stock config. */
export function writeConfig(layout: Layout): Record<string, unknown> {
  let config = configWithTopK(layout);
  const sizes = storedSizes(layout);
  for (const [aliases, size] of sizes.fields) config = withField(config, aliases, size);
  const changes = changesOf(layout, sizes);
  if (isStock(changes)) return { ...config };
  const { className, autoClasses } = layout.architecture;
  const autoMap = autoClasses.map((auto) => [
    auto,
    `modeling_espalier.${CLASS_PREFIX}${className}`,
  ]);
  return { ...config, auto_map: Object.fromEntries(autoMap) as unknown, espalier: changes };
}

/** The config for a layout of equal layers, as if none of its weights were encoded. */
export function stockConfig(layout: Layout): Record<string, unknown> {
  const config = writeConfig(layout);
  delete config.espalier;
  delete config.auto_map;
  return config;
}
