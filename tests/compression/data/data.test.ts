import fc from "fast-check";
import { Readable } from "node:stream";
import { readFileSync } from "node:fs";
import { DataFile } from "../../../services/compression/data/data-file";
import { fitAnswer } from "../../../services/compression/data/encode-records";
import { tokenizerOf } from "../../../services/compression/data/tokenizer";
import { decodeText } from "../../../services/compression/sources/decode";
import { localFolder } from "../../../services/compression/sources/local";
import { toBatches, TOKENS_PER_BATCH } from "../../../services/compression/tensor/sample";
import { calibrationText, fileWith, jsonLines } from "../../support/fixtures";
import { tinyModel } from "../../support/models";
import { SAVED_AS, utf16 } from "../../support/saved-as";
import { inSession, samplesOf } from "../../support/sidecar";

async function all(items) {
  const found = [];
  for await (const item of items) found.push(item);
  return found;
}

const open = async (name, content) => new DataFile(await localFolder(fileWith(name, content)));

describe("decoding", () => {
  test("gives the same text however it was saved, and wherever its chunks end", async () => {
    const unit = fc.constantFrom("a", " ", "\n", "\n\n", "é", "鯨", "🐋");
    const property = fc.asyncProperty(
      fc.string({ unit, maxLength: 40 }),
      fc.constantFrom(...Object.values(SAVED_AS)),
      fc.integer({ min: 1, max: 7 }),
      async (ending, save, size) => {
        const text = "x".repeat(2 ** 16 - 20) + ending;
        const bytes = save(text);
        const head = bytes.length - 200;
        const chunks = [bytes.subarray(0, head)];
        for (let at = head; at < bytes.length; at += size)
          chunks.push(bytes.subarray(at, at + size));
        expect((await all(decodeText(Readable.from(chunks), "text"))).join("")).toBe(text);
      },
    );
    await fc.assert(property, { seed: 1, numRuns: 150 });
  });

  const bytesOf = (...parts) => Buffer.concat(parts.map((part) => Buffer.from(part, "latin1")));
  const decoded = async (bytes) => (await all(decodeText([bytes], "a.txt"))).join("");
  const LONG = "Call me Ishmael.\n".repeat(10_000);

  test.each(["", LONG])(
    "reads Windows-1252, wherever its first accent comes (%#)",
    async (start) => {
      const saved = bytesOf(start, "\x93Caf\xe9\x94 \x96 5 \x80\r\n");
      expect(await decoded(saved)).toBe(`${start}“Café” – 5 €\n`);
    },
  );

  test.each([
    "%PDF-1.4 is a café",
    "\u001b[31mé\u001b[0m",
    "~{<:Ky~} +AGE-",
    `<meta charset="windows-1251">${LONG}é`,
    `${LONG}é \ufffd`,
  ])("leaves UTF-8 as it is, whatever it looks like (%#)", async (text) =>
    expect(await decoded(Buffer.from(text))).toBe(text),
  );

  test.each([
    [bytesOf("caf\xc3\xa9\n", LONG, "caf\xe9 x"), /not valid UTF-8 on line 10002/],
    [bytesOf("\xef\xbb\xbfcaf\xe9 x"), /is damaged/],
    [Buffer.from("鯨と海").subarray(0, -1), /not valid UTF-8 on line 1/],
    [Buffer.concat([Buffer.from(LONG), utf16(LONG)]), /binary data on line 10001/],
    [bytesOf("\xcf\xf0\xe8\xe2\xe5\xf2, \xea\xe0\xea \xe4\xe5\xeb\xe0?"), /Windows-1251/],
    [bytesOf("\xff\xfe\0\0a\0\0\0"), /UTF-32/],
  ])("refuses bytes that it would garble (%#)", async (bytes, message) => {
    await expect(decoded(bytes)).rejects.toThrow(message);
  });

  test("knows UTF-16 that has no mark", async () => {
    for (const bytes of [utf16("Call me\nIshmael."), utf16("Call me\nIshmael.").swap16()]) {
      expect((await all((await open("a.txt", bytes)).text())).join("")).toBe("Call me\nIshmael.");
    }
  });
});

describe("a data file", () => {
  const records = [{ text: "Call me Ishmaël." }, { prompt: "Who?", answer: "Ahab." }];
  const expected = [{ text: "Call me Ishmaël." }, { prompt: "Who?", text: "Ahab." }];

  test.each(Object.keys(SAVED_AS))("gives the same records saved as %s", async (form) => {
    const file = await open(
      "a.JSONL",
      SAVED_AS[form](`\n${jsonLines(records).replace("\n", "\n \n\n")}`),
    );
    expect(await all(file.records())).toEqual(expected);
  });

  test("takes the usual names for a prompt and its answer, in any case", async () => {
    const forms = [
      { Question: "Who?", ANSWER: "Ahab." },
      { prompt: "Who?", completion: "Ahab.", id: 7 },
      { prompt: "Who?", response: "Ahab." },
    ];
    const file = await open("a.jsonl", jsonLines(forms).trimEnd());
    expect(await all(file.records())).toEqual(
      forms.map(() => expect.objectContaining(expected[1])),
    );
  });

  const good = jsonLines([records[0], records[0], records[0]]);
  test.each([
    ["a.txt", "", /a\.txt is empty/],
    ["a.txt", "\ufeff \r\n\n", /a\.txt is empty/],
    ["a.jsonl", '{"text": ""}\n', /a\.jsonl is empty/],
    ["a.jsonl", `${good}\n{"text": "unfinished`, /a\.jsonl, line 5 is not valid JSON/],
    ["a.jsonl", `${good}[1]`, /line 4 must be a JSON object/],
    ["a.jsonl", `${good}{"body": "x"}`, /line 4 has the fields "body".*needs "text"/],
    ["a.jsonl", '{"prompt": null, "answer": "x"}', /fields "prompt" \(null\), "answer"/],
    ["a.jsonl", '{"text": ["x"]}', /line 1: "text" must be a string/],
    ["a.txt", Buffer.from("one\ntwo\ncaf\xc3\xa9 \xff", "latin1"), /is damaged.* on line 3/],
    ["a.txt", "one\nt\0o and some more words to follow", /binary data on line 2/],
    ["a.txt", Buffer.from("PK\x03\x04 and so on"), /compressed/],
    ["a.xlsx", "words", /\.xlsx data is not supported/],
  ])("is refused when it is broken (%#)", async (name, content, message) => {
    await expect(open(name, content).then((file) => file.measure())).rejects.toThrow(message);
  });
});

describe("samples", () => {
  test("are consecutive windows of the text as it is tokenised whole", () =>
    inSession(async (session) => {
      const text = readFileSync(calibrationText(), "utf8");
      const [whole] = (await tokenizerOf(session, tinyModel("olmoe"))([text], true)).tokens;
      const { samples } = await samplesOf(session, calibrationText(), "all", 16);
      expect(samples).toHaveLength(Math.floor(whole.length / 16));
      expect(samples.flatMap(({ tokens }) => [...tokens])).toEqual(
        whole.slice(0, 16 * samples.length),
      );
      expect((await samplesOf(session, calibrationText(), 4, 16)).samples).toEqual(
        samples.slice(0, 4),
      );
    }));

  test("keep to their number and length, and count the records that were cut", () =>
    inSession(async (session) => {
      const rows = Array.from({ length: 1000 }, (_, row) => ({
        text: "whale ".repeat(row ? 40 : 200_000),
      }));
      const { samples, notes } = await samplesOf(
        session,
        fileWith("a.jsonl", jsonLines(rows)),
        4,
        16,
      );
      expect(samples.map(({ tokens }) => tokens.length)).toEqual([16, 16, 16, 16]);
      expect(notes).toEqual({ cut: 4 });
    }));

  test("score an answer and its end, and not the prompt", () =>
    inSession(async (session) => {
      const path = fileWith("a.jsonl", jsonLines([{ prompt: "Who?", answer: "The whale." }]));
      const [{ tokens, firstScored }] = (await samplesOf(session, path, 1, 32)).samples;
      const parts = await tokenizerOf(session, tinyModel("olmoe"))(["Who?\n", "The whale."], false);
      expect([...tokens.slice(0, firstScored)]).toEqual(parts.tokens[0]);
      expect([...tokens.slice(firstScored)]).toEqual([...parts.tokens[1], parts.endOfText]);
    }));

  test("need two tokens", async () => {
    const loading = inSession((session) => samplesOf(session, fileWith("a.txt", "a"), 1, 8));
    await expect(loading).rejects.toThrow(/too little text/);
  });

  test("lose the start of a long prompt before they lose its answer", () => {
    const { tokens, firstScored } = fitAnswer([1, 2, 3, 4, 5, 6, 7], [8, 9], 6);
    expect([[...tokens], firstScored]).toEqual([[4, 5, 6, 7, 8, 9], 4]);
    expect([...fitAnswer([1, 2, 3], [4, 5, 6, 7, 8, 9], 8).tokens]).toEqual([
      2, 3, 4, 5, 6, 7, 8, 9,
    ]);
  });

  test("are batched in order, within the bound", () => {
    const lengths = fc.array(fc.integer({ min: 2, max: 3000 }), { maxLength: 20 });
    const property = fc.property(lengths, (given) => {
      const samples = given.map((length) => ({ tokens: new Uint32Array(length), firstScored: 1 }));
      const batches = toBatches(samples).map((batch) =>
        batch.samples.map((one) => one.tokens.length),
      );
      expect(batches.flat()).toEqual(given);
      for (const batch of batches.filter(({ length }) => length > 1)) {
        expect(batch.length * Math.max(...batch)).toBeLessThanOrEqual(TOKENS_PER_BATCH);
      }
    });
    fc.assert(property, { seed: 2, numRuns: 30 });
  });
});
