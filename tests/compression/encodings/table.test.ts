import fc from "fast-check";
import {
  codecOf,
  ENCODING_KINDS,
  GGML_FORMATS,
  gridOf,
  isConsistent,
  newGrid,
} from "../../../services/compression/encodings";
import {
  adapterRank,
  withAdapter,
  withoutAdapter,
} from "../../../services/compression/encodings/kinds/adapter";
import { upgradedEntry } from "../../../services/compression/encodings/upgrade";

const SHAPE = [4, 24, 256];
const SETTINGS = {
  int: { bits: 3, groupSize: 16, symmetric: false, scaleType: "BF16" },
  fp8: { scaleType: "F16" },
  nvfp4: {},
  ...Object.fromEntries(GGML_FORMATS.map((name) => [name, {}])),
  residual: { rank: 2, vectorLength: 4, isPermuted: true, coder: { bits: 2 } },
  merged: { pairs: 1, magnitudes: { bits: 3, groupSize: 8 } },
  adapter: { rank: 2 },
  "packed-adapter": { rank: 4, high: 1, bits: 3 },
  delta: { bits: 2, kept: 3 },
};
const WITH_CODECS = ENCODING_KINDS.filter(({ codec }) => codec);
const asStored = (entry) => JSON.parse(JSON.stringify(entry));

test("every kind has a name of its own, and an example here", () => {
  expect(new Set(ENCODING_KINDS.map(({ name }) => name)).size).toBe(ENCODING_KINDS.length);
  expect(WITH_CODECS.map(({ name }) => name).sort()).toEqual(Object.keys(SETTINGS).sort());
});

describe.each(WITH_CODECS)("$name", (kind) => {
  const entryOf = (transposed) => kind.codec(SHAPE, SETTINGS[kind.name]).entry(transposed);

  test.each([false, true])("its kind and settings give it again, transposed: %s", (transposed) => {
    const entry = asStored(entryOf(transposed));
    expect(entry.encoding).toMatchObject({ kind: kind.name, settings: SETTINGS[kind.name] });
    expect(isConsistent(entry, transposed)).toBe(true);
    expect(codecOf(entry, transposed).entry(transposed)).toEqual(entry);
  });

  test("it is recognised whatever its decoder's ops are", () => {
    const entry = asStored(entryOf());
    entry.encoding.decoder.nodes.reverse();
    expect(codecOf(entry).settings).toEqual(SETTINGS[kind.name]);
  });

  test("parts of another shape are inconsistent", () => {
    const entry = asStored(entryOf());
    Object.values(entry.encoding.parts)[0].shape[0] += 1;
    expect(isConsistent(entry)).toBe(false);
  });
});

test("settings that a kind does not allow are inconsistent", () => {
  const entry = asStored(newGrid(SETTINGS.int, SHAPE, { scaleType: "F16" }).entry());
  entry.encoding.settings.bits = "3";
  expect(isConsistent(entry)).toBe(false);
});

test("a weight with a change is no grid, and gives its base back", () => {
  const base = newGrid(SETTINGS.int, SHAPE, { scaleType: "F16" }).entry();
  const adapted = asStored(withAdapter(withAdapter(base, 2), 3));
  expect([gridOf(base).kind, gridOf(adapted)]).toEqual(["int", undefined]);
  expect([adapterRank(adapted), isConsistent(adapted)]).toEqual([5, true]);
  expect(withoutAdapter(adapted)).toEqual(base);
});

test("a kind that this release lacks has no codec, and is left to its decoder", () => {
  const entry = asStored(newGrid(SETTINGS.int, SHAPE, { scaleType: "F16" }).entry());
  entry.encoding.kind = "another";
  expect([codecOf(entry), isConsistent(entry)]).toEqual([undefined, true]);
});

describe("an encoding from before format 6", () => {
  const node = (op, ...operands) => ({ op, operands });
  const released = (lastOp) => ({
    parameters: 320,
    parts: { codes: { dtype: "U8", shape: [8, 15] }, scales: { dtype: "F16", shape: [8, 5] } },
    decoder: {
      nodes: [
        node("input", "codes"),
        node("unpackBits", { node: 0 }, 3, 40),
        node("cast", { node: 1 }, "F32"),
        node("reshape", { node: 2 }, [8, 5, 8]),
        node("add", { node: 3 }, -4),
        node("input", "scales"),
        node("cast", { node: 5 }, "F32"),
        node("unsqueeze", { node: 6 }, -1),
        node(lastOp, { node: 4 }, { node: 7 }),
        node("flatten", { node: 8 }, -2, -1),
      ],
      outputs: [9],
    },
  });

  test("is named by what it stored", () => {
    const entry = upgradedEntry([8, 40], released("mul"));
    expect(gridOf(entry).options).toEqual({ bits: 3, groupSize: 8, symmetric: true });
    expect(isConsistent(entry)).toBe(true);
  });

  test("is not taken for a grid if its decoder is not a grid's", () => {
    expect(gridOf(upgradedEntry([8, 40], released("div")))).toBeUndefined();
  });

  test("is read without a crash, whatever its parts and ops are", () => {
    const part = fc.constantFrom(
      "codes",
      "scales",
      "base",
      "adapterUp",
      "deltaCodes",
      "factorScales",
      "scaleRange",
      "codebook",
    );
    const type = fc.record({
      dtype: fc.constantFrom("U8", "F16"),
      shape: fc.array(fc.nat(9), { maxLength: 3 }),
    });
    const operand = fc.oneof(part, fc.nat(9), fc.record({ node: fc.nat(9) }), fc.constant(null));
    const nodes = fc.array(
      fc.record({
        op: fc.constantFrom("input", "add", "unpackBits"),
        operands: fc.array(operand, { maxLength: 2 }),
      }),
    );
    fc.assert(
      fc.property(fc.dictionary(part, type), nodes, (parts, ops) => {
        const old = { parameters: 1, parts, decoder: { nodes: ops, outputs: [0] } };
        expect(typeof isConsistent(upgradedEntry([8, 40], old))).toBe("boolean");
      }),
      { seed: 1, numRuns: 2000 },
    );
  });
});
