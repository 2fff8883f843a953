/** The `espalier` field of config.json, which tells the loader how a model differs from stock. */
import { Type, type Static } from "@sinclair/typebox";
import { Value } from "@sinclair/typebox/value";
import { InputError } from "../errors";
import { setField } from "../families/config";
import { axisOf, mixturesOf, mlpsOf, type AttentionFacts } from "../families/family";
import { range } from "../numbers";
import { cutToRate } from "../pruning/rates";
import { mapValues } from "../records";
import { isObject } from "../sources/folder";
import { BYTES_PER_VALUE, type DType } from "../tensor/dtype";
import { trace, type StoredProgram } from "../tensor/program";
import { Tensor } from "../tensor/tensor";
import {
  FORMS,
  mapSteps,
  type Encoding,
  type Entry,
  type Layout,
  type Rate,
  type Rates,
  type StoredTap,
} from "./layout";
import { configWithTopK, hasOwnRouting, type LayerRouting } from "./routing";
import { storedSizes, type StoredSizes } from "./stored-sizes";

/**
 * Format 2 adds taps, encoded embeddings and heads, and ops. What needs none of them is format 1.
 * Format 3 is layered. Format 4, layered or not, adds paired and factored weights, and routing by layer.
 * Format 5 adds cut heads, Mamba mixers and experts' channels, and rates.
 */
export const CHECKPOINT_FORMAT = 5;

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
const HEAD_WIDTH = ".head_dim";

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
  /** By attention, for each of its heads: the head of its keys and values. */
  keyHeads: Type.Optional(Type.Record(Type.String(), Type.Array(Position))),
  /** For the attentions whose channels have other frequencies than the stock class gives them. */
  rotations: Type.Optional(
    Type.Record(
      Type.String(),
      Type.Object({ pairs: Type.String(), sites: Type.Array(Type.String()) }),
    ),
  ),
  /** Each also has this whole field as it is after the cut, and the `cuts` that lead there. */
  rates: Type.Optional(
    Type.Record(
      Type.String(),
      Type.Object({
        sizes: Type.Record(Type.String(), Type.Record(Type.String(), Type.Integer({ minimum: 1 }))),
        /** Each is FP32 values, in Base64. */
        biases: Type.Record(Type.String(), Type.String()),
      }),
    ),
  ),
  /** Only in a layered checkpoint: this same field of its base's config, or null. */
  base: Type.Optional(Type.Unknown()),
});
type Changes = Static<typeof Changes>;

/** The oldest that holds it, so that as many releases as possible can read it. */
function formatFor(layout: Layout, changes: Omit<Changes, "format">, { own }: StoredSizes): number {
  const isInFirst = ([name, { encoding }]: [string, Entry]): boolean =>
    !encoding || Boolean(layout.linearOf(name) && layout.gridOf(name));
  const firstAxes = new Set<unknown>(mlpsOf(layout.architecture).map(axisOf));
  if (changes.rates ?? changes.rotations ?? own.some((one) => !firstAxes.has(one))) return 5;
  if (layout.hasForms || hasOwnRouting(layout)) return 4;
  if (layout.base) return 3;
  return layout.taps.size === 0 && [...layout.entries].every(isInFirst) ? 1 : 2;
}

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
  for (const { module, keyHeadOf, rotation } of layout.architecture.blocks.flatMap(
    ({ heads }) => heads ?? [],
  )) {
    if (keyHeadOf) (changes.keyHeads ??= {})[module] = [...keyHeadOf];
    if (rotation && layout.entries.has(rotation.frequencies))
      (changes.rotations ??= {})[module] = { pairs: rotation.pairs, sites: [...rotation.sites] };
  }
  return changes;
}

type StoredRate = NonNullable<Changes["rates"]>[string];

function readRate({ sizes, biases }: StoredRate): Rate {
  const valuesOf = (bytes: Buffer): number[] =>
    range(bytes.length >> 2).map((at) => bytes.readFloatLE(4 * at));
  return { sizes, biases: mapValues(biases, (text) => valuesOf(Buffer.from(text, "base64"))) };
}

function rateChanges(layout: Layout, rate: Rate): StoredRate {
  const cut = cutToRate(layout, rate);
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
  const changes: Omit<Changes, "format"> = {
    shapes: sizes.shapes,
    attributes: { ...sizes.attributes },
    encoded: {},
    decoders,
    ...attentionChanges(layout),
  };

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

  for (const [rate, left] of Object.entries(layout.rates ?? {}))
    (changes.rates ??= {})[rate] = rateChanges(layout, left);
  if (layout.base) changes.base = writeConfig(layout.base.layout).espalier ?? null;
  return { format: formatFor(layout, changes, sizes), ...changes };
}

/** config.json for a layout. Where stock classes can express it, it is a stock config. */
export function writeConfig(layout: Layout): Record<string, unknown> {
  const config = configWithTopK(layout);
  const sizes = storedSizes(layout);
  for (const [aliases, size] of sizes.fields) setField(config, aliases, size);
  const changes = changesOf(layout, sizes);
  const isStock =
    changes.format === 1 && !layout.isEncoded && Object.keys(changes.attributes).length === 0;
  if (isStock) return config;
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
  /** By module, where they are not the config's. */
  attentions: Map<string, AttentionFacts>;
  rates?: Rates;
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

function attentionsIn({ attributes, keyHeads = {} }: Changes): Map<string, AttentionFacts> {
  const facts = new Map<string, AttentionFacts>();
  for (const [site, width] of Object.entries(attributes)) {
    if (!site.endsWith(HEAD_WIDTH)) continue;
    const module = site.slice(0, -HEAD_WIDTH.length);
    const pinned = { queryWidth: width, valueWidth: width };
    facts.set(module, { pinned, keyHeadOf: keyHeads[module] });
  }
  return facts;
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
      attentions: new Map(),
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
    attentions: attentionsIn(changes),
    rates: changes.rates && mapValues(changes.rates, readRate),
    resized,
    encoded,
    taps,
    routing,
    namesOwnCode: false,
    isLayered: "base" in changes,
  };
}
