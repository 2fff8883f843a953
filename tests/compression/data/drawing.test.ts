import fc from "fast-check";
import { DataFile } from "../../../services/compression/data/data-file";
import { loadSamples } from "../../../services/compression/data/load-samples";
import { drawOrder, recordOrder } from "../../../services/compression/data/selection";
import { range } from "../../../services/compression/numbers";
import { localFolder } from "../../../services/compression/sources/local";
import { fileWith, jsonLines } from "../../support/fixtures";

const START = 1e6;

/** Each word of these texts is a number, which is its token. */
function numberTokenizer() {
  async function tokenize(texts, specialTokens) {
    tokenize.characters += texts.join("").length;
    const wordsOf = (text) => text.split(/\s+/).filter(Boolean);
    const idsOf = (text) => wordsOf(text).map((word) => (word === "a" ? 1 : Number(word)));
    return { tokens: texts.map((text) => [...(specialTokens ? [START] : []), ...idsOf(text)]) };
  }
  tokenize.characters = 0;
  return tokenize;
}

async function drawn(name, content, selection, tokenize = numberTokenizer()) {
  const file = new DataFile(await localFolder(fileWith(name, content)));
  const whole = { start: 0, end: await file.measure(), length: 8 };
  const { samples } = await loadSamples(file, { ...whole, ...selection }, tokenize);
  return samples.map(({ tokens }) => [...tokens]);
}

const ascending = (numbers) => numbers.toSorted((a, b) => a - b);
const quartersOf = (samples, size) =>
  new Set(samples.map((tokens) => Math.floor((4 * tokens[1]) / size))).size;

test("a draw takes each record once, and a tenth is held out from the rest", () => {
  const property = fc.property(fc.integer({ min: 2, max: 200 }), fc.nat(), (end, seed) => {
    expect(ascending([...drawOrder(end, seed)])).toEqual(range(end));
    const [heldOut, rest] = ["held-out", "rest"].map((part) => [
      ...recordOrder({ start: 0, end, part, seed }),
    ]);
    expect(ascending([...heldOut, ...rest])).toEqual(range(end));
    expect(ascending(heldOut).map((at) => Math.floor(at / 10))).toEqual(range(Math.ceil(end / 10)));
  });
  fc.assert(property, { seed: 5, numRuns: 50 });
});

test("records are drawn from the whole file by the seed, and read in order without one", async () => {
  const rows = jsonLines(range(20_000).map((at) => ({ text: `${at} ${at}` })));
  const samples = await drawn("a.jsonl", rows, { samples: 32, seed: 1 });
  expect(quartersOf(samples, 20_000)).toBe(4);
  expect(await drawn("a.jsonl", rows, { samples: 8, seed: 1 })).toEqual(samples.slice(0, 8));
  expect(await drawn("a.jsonl", rows, { samples: 32, seed: 2 })).not.toEqual(samples);
  expect((await drawn("a.jsonl", rows, { samples: 3 })).map((one) => one[1])).toEqual([0, 1, 2]);
});

test("a short text's windows are drawn from those of the whole", async () => {
  const text = range(4000).join(" ");
  const [all, samples] = [
    await drawn("a.txt", text, { samples: "all" }),
    await drawn("a.txt", text, { samples: 32, seed: 1 }),
  ];
  expect(quartersOf(samples, 4000)).toBe(4);
  expect(all).toEqual(expect.arrayContaining(samples));
});

test("of a long text, only the windows that are drawn are tokenized", async () => {
  const [text, tokenize] = [range(200_000).join(" "), numberTokenizer()];
  const samples = await drawn("a.txt", text, { samples: 32, seed: 1 }, tokenize);
  expect([samples.length, quartersOf(samples, 200_000)]).toEqual([32, 4]);
  for (const tokens of samples) expect(tokens).toEqual(range(8).map((at) => tokens[0] + at));
  expect(tokenize.characters).toBeLessThan(text.length / 100);
});

test.each([
  ["a.jsonl", jsonLines([{ text: `${START} 2 3` }])],
  ["a.jsonl", jsonLines([{ prompt: `${START} 2`, completion: "3" }])],
  ["a.txt", `${START} 2 3`],
  ["a.txt", "2 3"],
])("a sample has one start token, whether or not its text has it (%#)", async (name, content) => {
  expect(await drawn(name, content, { samples: 1 })).toEqual([[START, 2, 3]]);
});
