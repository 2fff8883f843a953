/** The `espalier` field of config.json, which tells the loader how a model differs from stock. */
import { Type, type Static } from "@sinclair/typebox";
import { Value } from "@sinclair/typebox/value";
import { InputError } from "../errors";
import { axisOf, mixturesOf, mlpsOf, type Axis } from "../families/family";
import { isObject } from "../sources/folder";
import { BYTES_PER_VALUE, type DType } from "../tensor/dtype";
import type { StoredProgram } from "../tensor/program";
import { FORMS, mapSteps, type Encoding, type Entry, type Layout, type StoredTap } from "./layout";
import { configWithTopK, hasOwnRouting, type LayerRouting } from "./routing";

/**
 * Format 2 adds taps, encoded embeddings and heads, and ops. What needs none of them is format 1.
 * Format 3 is layered. Format 4, layered or not, adds paired and factored weights, and routing by layer.
 */
export const CHECKPOINT_FORMAT = 4;

const Shape = Type.Array(Type.Integer({ minimum: 0 }));
const dtypes = Object.keys(BYTES_PER_VALUE) as DType[];
const Part = Type.Object({
  dtype: Type.Union(dtypes.map((dtype) => Type.Literal(dtype))),
  shape: Shape,
});
const Decoder = Type.Object({
  nodes: Type.Array(Type.Object({ op: Type.String(), operands: Type.Array(Type.Unknown()) })),
  outputs: Type.Array(Type.Integer()),
});

const Position = Type.Integer({ minimum: 0 });
const TOP_K = ".top_k";

const Changes = Type.Object({
  format: Type.Integer({ minimum: 1, maximum: CHECKPOINT_FORMAT }),
  shapes: Type.Record(Type.String(), Shape),
  attributes: Type.Record(Type.String(), Type.Integer()),
  encoded: Type.Record(
    Type.String(),
    Type.Object({
      shape: Shape,
      parameters: Type.Integer(),
      parts: Type.Record(Type.String(), Part),
      decoder: Position,
      form: Type.Optional(Type.Union(FORMS.map((form) => Type.Literal(form)))),
      product: Type.Optional(
        Type.Object(
          { each: Position, before: Type.Optional(Position), after: Type.Optional(Position) },
          { additionalProperties: false },
        ),
      ),
      borrowed: Type.Optional(Type.Record(Type.String(), Type.String())),
    }),
  ),
  taps: Type.Optional(
    Type.Record(
      Type.String(),
      Type.Object({
        parts: Type.Record(Type.String(), Part),
        program: Position,
      }),
    ),
  ),
  routers: Type.Optional(
    Type.Record(Type.String(), Type.Object({ experts: Type.String(), program: Position })),
  ),
  /** The programs of all three. */
  decoders: Type.Array(Decoder),
  /** Only in a layered checkpoint: this same field of its base's config, or null. */
  base: Type.Optional(Type.Unknown()),
});
type Changes = Static<typeof Changes>;

function axesByConfigKey(layout: Layout): Axis[][] {
  const groups = new Map<string, Axis[]>();
  for (const axis of mlpsOf(layout.architecture).map(axisOf)) {
    const [key] = axis.configKeys;
    groups.set(key, [...(groups.get(key) ?? []), axis]);
  }
  return [...groups.values()];
}

/** Whether every MLP of a kind has one size, which is all that a stock config can say. */
export function hasEqualLayers(layout: Layout): boolean {
  return axesByConfigKey(layout).every(
    (axes) => new Set(axes.map((axis) => layout.lengthOf(axis))).size === 1,
  );
}

/** The oldest that holds it, so that as many releases as possible can read it. */
function formatFor(layout: Layout): number {
  const isInFirst = ([name, { encoding }]: [string, Entry]): boolean =>
    !encoding || Boolean(layout.linearOf(name) && layout.gridOf(name));
  if (layout.hasForms || hasOwnRouting(layout)) return 4;
  if (layout.base) return 3;
  return layout.taps.size === 0 && [...layout.entries].every(isInFirst) ? 1 : 2;
}

/** config.json for a layout. Where stock classes can express it, it is a stock config. */
export function writeConfig(layout: Layout): Record<string, unknown> {
  const config = configWithTopK(layout);
  const changes: Changes = {
    format: formatFor(layout),
    shapes: {},
    attributes: {},
    encoded: {},
    decoders: [],
  };

  for (const axes of axesByConfigKey(layout)) {
    const changed = axes.filter((axis) => layout.lengthOf(axis) !== axis.configuredLength);
    const lengths = new Set(axes.map((axis) => layout.lengthOf(axis)));
    if (changed.length > 0 && lengths.size === 1) {
      const { configKeys } = axes[0];
      const present = configKeys.filter((key) => key in config);
      for (const key of present.length > 0 ? present : [configKeys[0]]) {
        config[key] = layout.lengthOf(axes[0]);
      }
      continue;
    }
    for (const axis of changed) {
      for (const { tensor } of axis.members)
        changes.shapes[tensor] = [...layout.entry(tensor).shape];
      for (const site of axis.attributes) changes.attributes[site] = layout.lengthOf(axis);
    }
  }

  const positions = new Map<string, number>();
  function positionOf(program: StoredProgram): number {
    const text = JSON.stringify(program);
    const position = positions.get(text) ?? changes.decoders.push(program) - 1;
    positions.set(text, position);
    return position;
  }
  type Parts = Changes["encoded"][string]["parts"];
  for (const [name, { shape, encoding }] of layout.entries) {
    if (!encoding) continue;
    const { parameters, parts, decoder, form, product, borrowed } = encoding;
    changes.encoded[name] = {
      shape: [...shape],
      parameters,
      parts: parts as Parts,
      decoder: positionOf(decoder),
      ...(form && { form }),
      ...(product && { product: mapSteps(product, positionOf) }),
      ...(borrowed && { borrowed }),
    };
  }
  for (const [site, { parts, program }] of layout.taps) {
    changes.taps ??= {};
    changes.taps[site] = { parts: parts as Parts, program: positionOf(program) };
  }

  const rerouted = hasOwnRouting(layout) ? mixturesOf(layout.architecture) : [];
  for (const { router, topK, rerouting, expertsModule } of rerouted) {
    changes.attributes[router.module + TOP_K] = topK;
    if (!rerouting) continue;
    changes.routers ??= {};
    changes.routers[router.module] = { experts: expertsModule, program: positionOf(rerouting) };
  }

  if (layout.base) changes.base = writeConfig(layout.base.layout).espalier ?? null;

  const isStock =
    !layout.isEncoded && !changes.taps && Object.keys(changes.attributes).length === 0;
  if (isStock && !layout.base) return config;
  const loader = `modeling_espalier.Espalier${layout.architecture.className}`;
  return { ...config, auto_map: { AutoModelForCausalLM: loader }, espalier: changes };
}

/** For a layout of equal layers, as if none of its weights were encoded. */
export function stockConfig(layout: Layout): Record<string, unknown> {
  const config = writeConfig(layout);
  delete config.espalier;
  delete config.auto_map;
  return config;
}

export interface ReadConfig {
  stock: Record<string, unknown>;
  /** The tensors whose shapes are not the config's. */
  resized: Set<string>;
  encoded: Map<string, Entry>;
  taps: Map<string, StoredTap>;
  /** By router, where it is not the config's. */
  routing: Map<string, LayerRouting>;
  namesOwnCode: boolean;
  isLayered?: boolean;
}

/** Some publishers ship the code that transformers has since taken in, under the same name. */
function mapsToStockClass(autoMap: unknown, className: string): boolean {
  const target = isObject(autoMap) ? autoMap.AutoModelForCausalLM : undefined;
  return typeof target === "string" && target.endsWith(`.${className}`);
}

function refuseForeignModels(config: Record<string, unknown>, className: string): void {
  if (config.quantization_config) {
    throw new InputError(
      "The model is already quantized by another tool (config.json has quantization_config). " +
        "Give its FP32, FP16 or BF16 original.",
    );
  }
  if (config.auto_map && !config.espalier && !mapsToStockClass(config.auto_map, className)) {
    throw new InputError(
      "The model brings its own code (config.json has auto_map), which Espalier never runs. " +
        "If the stock transformers class can run it, remove auto_map.",
    );
  }
}

export function readConfig(config: Record<string, unknown>, className: string): ReadConfig {
  refuseForeignModels(config, className);
  const { espalier: changes, auto_map: autoMap, ...stock } = config;
  if (changes === undefined) {
    const namesOwnCode = Boolean(autoMap);
    return {
      stock,
      resized: new Set(),
      encoded: new Map(),
      taps: new Map(),
      routing: new Map(),
      namesOwnCode,
    };
  }

  if (isObject(changes) && Number(changes.format) > CHECKPOINT_FORMAT) {
    throw new InputError(
      `The checkpoint has format ${Number(changes.format)}, and this release reads up to ` +
        `${CHECKPOINT_FORMAT}. Upgrade Espalier.`,
    );
  }
  const damaged = new InputError('The "espalier" field of config.json is damaged. Pull it again.');
  if (!Value.Check(Changes, changes)) throw damaged;

  const programAt = (position: number): StoredProgram => {
    if (position >= changes.decoders.length) throw damaged;
    return changes.decoders[position] as StoredProgram;
  };
  const encoded = new Map<string, Entry>();
  for (const [name, described] of Object.entries(changes.encoded)) {
    const { shape, parameters, parts, decoder, form, product, borrowed } = described;
    for (const [part, lender] of Object.entries(borrowed ?? {})) {
      if (!Object.hasOwn(changes.encoded[lender]?.parts ?? {}, part)) throw damaged;
    }
    const encoding: Encoding = {
      parts,
      decoder: programAt(decoder),
      parameters,
      ...(form && { form }),
      ...(product && { product: mapSteps(product, programAt) }),
      ...(borrowed && { borrowed }),
    };
    encoded.set(name, { dtype: "F32", shape, encoding });
  }
  const taps = new Map<string, StoredTap>();
  for (const [site, { parts, program }] of Object.entries(changes.taps ?? {})) {
    taps.set(site, { parts, program: programAt(program) });
  }
  const routing = new Map<string, LayerRouting>();
  for (const [site, topK] of Object.entries(changes.attributes)) {
    if (!site.endsWith(TOP_K)) continue;
    if (topK < 1) throw damaged;
    const router = site.slice(0, -TOP_K.length);
    const stored = changes.routers?.[router];
    routing.set(router, { topK, rerouting: stored && programAt(stored.program) });
  }
  const resized = new Set(Object.keys(changes.shapes));
  return {
    stock,
    resized,
    encoded,
    taps,
    routing,
    namesOwnCode: false,
    isLayered: "base" in changes,
  };
}
