/** The `espalier` field of config.json, which tells the loader how a model differs from stock. */
import { Type, type Static } from "@sinclair/typebox";
import { Value } from "@sinclair/typebox/value";
import type { Entry } from "../encodings/encoding";
import { InputError } from "../errors";
import type { AttentionFacts } from "../families/architecture";
import type { PreparedRate, PreparedRates, StoredActivationHook } from "../model/layout";
import type { LayerRouting } from "../model/routing";
import { range } from "../numbers";
import { mapValues } from "../records";
import { isObject } from "../sources/folder";
import { CHECKPOINT_FORMAT } from "../tensor/generated/constants";
import type { StoredProgram } from "../tensor/program";
import { Position, readEncoding, Shape, StoredEncoding, StoredParts } from "./stored-encoding";

const Decoder = Type.Object({
  nodes: Type.Array(Type.Object({ op: Type.String(), operands: Type.Array(Type.Unknown()) })),
  outputs: Type.Array(Type.Integer()),
});

export const TOP_K = ".top_k";
const HEAD_DIM = ".head_dim";

const Changes = Type.Object({
  format: Type.Integer({ minimum: 1, maximum: CHECKPOINT_FORMAT }),
  shapes: Type.Record(Type.String(), Shape),
  attributes: Type.Record(Type.String(), Type.Integer()),
  encoded: Type.Record(Type.String(), StoredEncoding),
  taps: Type.Optional(
    Type.Record(
      Type.String(),
      Type.Object({
        format: Type.Optional(Type.String()),
        parts: StoredParts,
        program: Position,
      }),
    ),
  ),
  routers: Type.Optional(
    Type.Record(Type.String(), Type.Object({ experts: Type.String(), program: Position })),
  ),
  /** The programs of the encodings, the activation hooks and the routers. */
  decoders: Type.Array(Decoder),
  /** For each attention module, the KV head of each query head. */
  keyHeads: Type.Optional(Type.Record(Type.String(), Type.Array(Position))),
  /** The attention modules whose channels have other RoPE frequencies than in the stock class. */
  rotations: Type.Optional(
    Type.Record(
      Type.String(),
      Type.Object({ pairs: Type.String(), sites: Type.Array(Type.String()) }),
    ),
  ),
  /**
   * Each pruning rate also stores `changes` (this whole field after pruning) and the `cuts` to
   * apply.
   */
  rates: Type.Optional(
    Type.Record(
      Type.String(),
      Type.Object({
        sizes: Type.Record(Type.String(), Type.Record(Type.String(), Type.Integer({ minimum: 1 }))),
        /** Each bias is FP32 values in Base64. */
        biases: Type.Record(Type.String(), Type.String()),
      }),
    ),
  ),
  /** A layered checkpoint stores its base's `espalier` field here, or null if the base has none. */
  base: Type.Optional(Type.Unknown()),
});
export type Changes = Static<typeof Changes>;

export type StoredPruningRate = NonNullable<Changes["rates"]>[string];

function readPruningRate({ sizes, biases }: StoredPruningRate): PreparedRate {
  const valuesOf = (bytes: Buffer): number[] =>
    range(bytes.length >> 2).map((at) => bytes.readFloatLE(4 * at));
  return { sizes, biases: mapValues(biases, (text) => valuesOf(Buffer.from(text, "base64"))) };
}

export interface ReadConfig {
  stock: Record<string, unknown>;
  /** The tensors whose shapes are not the config's. */
  resized: Set<string>;
  encoded: Map<string, Entry>;
  taps: Map<string, StoredActivationHook>;
  /** The routing of each router that differs from the stock config. */
  routing: Map<string, LayerRouting>;
  /** The facts about each attention module that differs from the stock config. */
  attentions: Map<string, AttentionFacts>;
  rates?: PreparedRates;
  namesOwnCode: boolean;
  isLayered?: boolean;
}

function attentionsIn({ attributes, keyHeads = {} }: Changes): Map<string, AttentionFacts> {
  const facts = new Map<string, AttentionFacts>();
  for (const [site, width] of Object.entries(attributes)) {
    if (!site.endsWith(HEAD_DIM)) continue;
    const module = site.slice(0, -HEAD_DIM.length);
    const pinned = { queryWidth: width, valueWidth: width };
    facts.set(module, { pinned, keyHeadOf: keyHeads[module] });
  }
  return facts;
}

export function readConfig(config: Record<string, unknown>): ReadConfig {
  const { espalier: changes, auto_map: autoMap, ...stock } = config;
  // Weights that another tool quantized are dequantized as they are read.
  delete stock.quantization_config;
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
    for (const [part, lender] of Object.entries(described.borrowed ?? {})) {
      if (!Object.hasOwn(changes.encoded[lender]?.parts ?? {}, part)) throw damaged;
    }
    encoded.set(name, readEncoding(described, programAt));
  }
  const taps = new Map<string, StoredActivationHook>();
  for (const [site, { program, ...hook }] of Object.entries(changes.taps ?? {})) {
    taps.set(site, { ...hook, program: programAt(program) });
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
    rates: changes.rates && mapValues(changes.rates, readPruningRate),
    resized,
    encoded,
    taps,
    routing,
    namesOwnCode: false,
    isLayered: "base" in changes,
  };
}
