import * as Arrow from "apache-arrow";
import fc from "fast-check";
import { parquetWriteBuffer } from "hyparquet-writer";
import { Readable } from "node:stream";
import { gzipSync } from "node:zlib";
import { DataFile } from "../../../services/compression/data/data-file";
import { loadMix } from "../../../services/compression/data/mix";
import { chooseFiles } from "../../../services/compression/data/splits";
import { range } from "../../../services/compression/numbers";
import { jsonLines } from "../../support/fixtures";
import { SAVED_AS } from "../../support/saved-as";
import { collect } from "../../support/values";

/** Its files come in chunks of `size`, after a first that is long enough to sniff. */
function folderOf(files, size = 2 ** 20) {
  function* chunksOf(bytes) {
    yield bytes.subarray(0, 4096);
    for (let at = 4096; at < bytes.length; at += size) yield bytes.subarray(at, at + size);
  }
  return {
    source: "set",
    files: Object.entries(files).map(([path, content]) => ({
      path,
      bytes: Buffer.from(content).length,
    })),
    async read(path, part) {
      const bytes = Buffer.from(files[path]);
      return Readable.from(chunksOf(part ? bytes.subarray(part.start, part.end + 1) : bytes));
    },
  };
}

const open = (name, content, reading = {}, size = undefined) =>
  new DataFile(folderOf({ [name]: content }, size), reading);
const recordsIn = (...file) => collect(open(...file).records());

function table(rows, delimiter) {
  const quoted = (cell) => `"${cell.replaceAll('"', '""')}"`;
  return [Object.keys(rows[0]), ...rows.map(Object.values)]
    .map((cells) => `${cells.map(quoted).join(delimiter)}\n`)
    .join("\n");
}

function parquet(rows, options = {}) {
  const columnData = Object.keys(rows[0]).map((name) => ({
    name,
    data: rows.map((row) => row[name]),
  }));
  return Buffer.from(parquetWriteBuffer({ columnData, ...options }));
}

function arrow(rows, type = new Arrow.Utf8()) {
  const columns = Object.keys(rows[0]).map((name) => [
    name,
    Arrow.vectorFromArray(
      rows.map((row) => row[name]),
      type,
    ),
  ]);
  return Buffer.from(Arrow.tableToIPC(new Arrow.Table(Object.fromEntries(columns)), "stream"));
}

/** Writes a zstd frame by hand. A block is bytes as they are, or a count of the letter a. */
function zstd(blocks, windowLog = 17) {
  const parts = blocks.map((block, at) => {
    const [isRun, header] = [typeof block === "number", Buffer.alloc(3)];
    const isLast = at === blocks.length - 1;
    header.writeUIntLE(((isRun ? block : block.length) << 3) | (isRun << 1) | isLast, 0, 3);
    return Buffer.concat([header, isRun ? Buffer.from("a") : block]);
  });
  return Buffer.concat([Buffer.from([0x28, 0xb5, 0x2f, 0xfd, 0, (windowLog - 10) << 3]), ...parts]);
}

const WRITERS = {
  "list.jsonl": (rows) => JSON.stringify(rows, null, 2),
  "a.JSONL": jsonLines,
  "a.json": (rows) => JSON.stringify(rows, null, 2),
  "lines.Json": jsonLines,
  "a.CSV": (rows) => table(rows, ","),
  "semicolons.csv": (rows) => table(rows, ";"),
  "spaced.csv": (rows) => table(rows, ", "),
  "declared.csv": (rows) => `sep=|\n${table(rows, "|")}`,
  "a.tsv": (rows) => table(rows, "\t"),
};

test("records are the same in every format, however it was saved, packed or chunked", async () => {
  const unit = fc.constantFrom("a", " ", "\n", '"', "\\", ",", ";", "\t", "{", "]", "é", "🐋");
  const rows = fc.array(
    fc.record({
      Prompt: fc.string({ unit }),
      ANSWER: fc.string({ unit }).map((text) => `${text}.`),
    }),
    { minLength: 1 },
  );
  const saving = fc.constantFrom(...Object.values(SAVED_AS));
  const property = fc.asyncProperty(
    rows,
    saving,
    fc.integer({ min: 1, max: 9 }),
    async (few, save, size) => {
      const given = [{ Prompt: "x".repeat(4100), ANSWER: "y" }, ...few];
      const expected = given.map(({ Prompt, ANSWER }) => ({ prompt: Prompt, text: ANSWER }));
      for (const [name, write] of Object.entries(WRITERS)) {
        expect(await recordsIn(name, save(write(given)), {}, size)).toEqual(expected);
        expect(await recordsIn(`${name}.GZ`, gzipSync(save(write(given))))).toEqual(expected);
      }
      const packed = zstd([save(jsonLines(given))]);
      expect(await recordsIn("a.jsonl.zst", packed, {}, size)).toEqual(expected);
      expect(await recordsIn("a.arrow", arrow(given), {}, size)).toEqual(expected);
      expect(await recordsIn("a.Parquet", parquet(given, { rowGroupSize: 2 }))).toEqual(expected);
    },
  );
  await fc.assert(property, { seed: 31, numRuns: 10 });
});

const said = [
  { role: "user", content: "Who?" },
  { role: "assistant", content: "Ahab." },
];
const chat = { messages: said, place: "a.jsonl, line 1" };

test.each([
  [
    { instruction: "Name him.", input: "", output: "Ahab." },
    {},
    { prompt: "Name him.", text: "Ahab." },
  ],
  [
    { instruction: "Name him.", input: "One leg.", output: "Ahab." },
    {},
    { prompt: "Name him.\n\nOne leg.", text: "Ahab." },
  ],
  [
    { instruction: "Who?", context: "One leg.", response: "Ahab.", category: "qa" },
    {},
    { prompt: "Who?\n\nOne leg.", text: "Ahab." },
  ],
  [{ input: "Who?", output: "Ahab." }, {}, { prompt: "Who?", text: "Ahab." }],
  [{ question: "How many?", answer: 1 }, {}, { prompt: "How many?", text: "1" }],
  ["Ahab.", {}, { text: "Ahab." }],
  [{ prompt: "Who?", Messages: said }, {}, chat],
  [{ messages: JSON.stringify(said) }, {}, chat],
  [{ prompt: said.slice(0, 1), completion: said.slice(1) }, {}, chat],
  [
    {
      conversations: [
        { from: "human", value: "Who?" },
        { from: "gpt", value: "Ahab." },
      ],
    },
    {},
    chat,
  ],
  [
    { messages: [said[0], { role: "assistant", content: [{ type: "text", text: "Ahab." }] }] },
    {},
    chat,
  ],
  [{ text: "No.", Body: "Ahab." }, { text: "body" }, { text: "Ahab." }],
  [
    { q: "Who?", c: "One leg.", a: "Ahab." },
    { prompt: "q", context: "c", answer: "a" },
    { prompt: "Who?\n\nOne leg.", text: "Ahab." },
  ],
  [{ turns: said }, { messages: "turns" }, chat],
])("fields are detected, or named (%#)", async (row, fields, expected) => {
  expect(await recordsIn("a.jsonl", jsonLines([row]), { fields })).toMatchObject([expected]);
});

test("Arrow's lists, structs and whole numbers are read as JSON's are", async () => {
  const listOf = (type) => new Arrow.List(new Arrow.Field("item", type));
  const turn = new Arrow.Struct(
    ["role", "content"].map((name) => new Arrow.Field(name, new Arrow.Utf8())),
  );
  const chats = arrow([{ messages: said }], listOf(turn));
  expect(await recordsIn("a.arrow", chats)).toMatchObject([{ messages: said }]);
  const ids = arrow([{ input_ids: [5n, 6n] }], listOf(new Arrow.Int64()));
  expect(await recordsIn("a.arrow", ids)).toEqual([{ ids: [5, 6], scored: [[0, 2]] }]);
});

test("records whose text or answer is missing are counted, as tables and pandas write them", async () => {
  const table = open("a.parquet", parquet([{ text: "a" }, { text: null }]));
  expect(await table.survey()).toMatchObject({ size: 1, unscored: 1 });
  const lines =
    '{"prompt": "NaN?", "input": NaN, "output": "\\"NaN"}\n{"prompt": "a", "output": NaN}';
  expect(await recordsIn("a.jsonl", lines)).toEqual([{ prompt: "NaN?", text: '"NaN' }]);
});

test("a table of one column needs no quotes around its commas", async () => {
  expect(await recordsIn("a.csv", 'text\nCall me, Ishmael; now.\n"Two\nlines, too"\n')).toEqual([
    { text: "Call me, Ishmael; now." },
    { text: "Two\nlines, too" },
  ]);
});

test("files that swell are refused before any is parsed, though each is small", async () => {
  const swelling = gzipSync(Buffer.alloc(2 ** 24, "no JSON\n"));
  const files = Object.fromEntries(range(8).map((at) => [`${at}.jsonl.gz`, swelling]));
  const file = new DataFile(folderOf(files), { files: Object.keys(files) });
  await expect(file.measure()).rejects.toThrow(/250 times its size/);
});

const POINTER = `version https://git-lfs.github.com/spec/v1\noid sha256:${"ab".repeat(32)}\nsize 48\n`;

test("`join` makes one text of the rows, the empty ones too", async () => {
  const file = open(
    "a.jsonl",
    jsonLines([{ text: "" }, { text: "a\n" }, { text: "" }, { text: "b" }]),
    { join: "|" },
  );
  expect([file.hasRecords, (await collect(file.text())).join("")]).toEqual([false, "|a\n||b"]);
});

test.each([
  [
    "a.csv",
    'text,id\n"one\ntwo",1\n\nthree,2,3\n',
    {},
    /a\.csv, line 5 has 3 fields, and the header 2/,
  ],
  ["a.csv", 'text\none\n\n"two\nthree\n', {}, /a\.csv, line 4 opens a quote/],
  ["a.csv", "body\none\n", {}, /line 2 has the fields "body"/],
  ["a.csv", "text\n", {}, /a\.csv is empty/],
  ["a.json", '[\n{"text": "a"},\n\n{"text":\n oops}]', {}, /a\.json, line 4 is not valid JSON/],
  ["a.json", '[\n{"text": "a},\n{"text": "b"}]', {}, /a\.json, line 2 is not valid JSON/],
  ["a.json", '[\n{"text": "a"},\n', {}, /ends on line 3, inside its list/],
  ["a.json", "[".repeat(100), {}, /nests deeper than the limit of 64/],
  ["a.json", "[]", {}, /a\.json is empty/],
  [
    "a.jsonl",
    '{"text": "a"}',
    { fields: { text: "body" } },
    /line 1 has the fields "text".*needs "body"/,
  ],
  ["a.jsonl", '{"messages": [{"content": "a"}]}', {}, /line 1: a message has no "role"/],
  ["a.jsonl", '{"messages": 3}', {}, /line 1: "messages" must be a list/],
  ["a.jsonl", jsonLines([{ messages: said }]), { join: " " }, /line 1 is no plain text/],
  ["a.txt", "words", { fields: { text: "body" } }, /plain text, with no records/],
  ["a.txt.gz", gzipSync("Call me Ishmael.").subarray(0, 20), {}, /not a whole gzip file/],
  ["a.txt.gz", gzipSync(Buffer.alloc(10 ** 8, "a")), {}, /over the limit .* 250 times its size/],
  ["a.txt.zst", zstd(Array(1000).fill(2 ** 17)), {}, /250 times its size/],
  [
    "a.txt.zst",
    zstd([Buffer.from("Call me Ishmael, and so on.")]).subarray(0, -3),
    {},
    /not a whole zstd file/,
  ],
  ["a.txt.zst", zstd([5], 28), {}, /window over the limit/],
  [
    "a.arrow",
    arrow([{ text: "Call me Ishmael." }]).subarray(0, -20),
    {},
    /a\.arrow is not a whole/,
  ],
  ...["txt", "jsonl.gz", "parquet", "arrow"].map((end) => [
    `a.${end}`,
    POINTER,
    {},
    `a.${end} is a git-lfs pointer`,
  ]),
  ["a.txt", "<!DOCTYPE html>\n<html>", {}, /a\.txt is a web page/],
  ["a.txt", '{"id": 1, "text": "a"}\n', {}, /a\.txt holds JSON records/],
  ["a.jsonl", parquet([{ text: "a" }]), {}, /a\.jsonl is a Parquet file/],
  ["a.jsonl", '{"input_ids": [1, 2], "labels": [1]}', {}, /"labels" has 1 numbers, for 2 tokens/],
  ["a.parquet", "text\nwords and more words", {}, /not a whole Parquet file/],
  ["a.parquet", parquet([{ body: "a" }]), {}, /a\.parquet, row 1 has the fields "body"/],
  ["a.csv", "Report\ntext\none\n", {}, /fields "Report".*no title above it/],
])("a broken file is refused with its line (%#)", async (name, content, reading, message) => {
  await expect((async () => open(name, content, reading).measure())()).rejects.toThrow(message);
});

describe("a mix", () => {
  const source = (name, weight, size) => ({
    weight,
    load: async (count) => ({
      samples: Array(Math.min(count, size)).fill(name),
      notes: { cut: Math.min(count, size) },
    }),
  });

  test("has its weights from its first samples on", async () => {
    const { samples, counts } = await loadMix([source("a", 3, 99), source("b", 1, 99)], 8);
    expect([samples.join(""), counts]).toEqual(["aabaaaba", [6, 2]]);
  });

  test("ends where a source runs out, and counts only what it uses", async () => {
    expect(await loadMix([source("a", 1, 99), source("b", 1, 2)], 50)).toMatchObject({
      counts: [3, 2],
      notes: { cut: 5 },
      exhausted: 1,
    });
  });
});

describe("a data set's files", () => {
  const card = `---
configs:
- config_name: stories
  data_files:
  - {split: train, path: "stories/part-*"}
  - {split: held, path: ["stories/other.csv"]}
- config_name: sums
  data_dir: sums
---
# A card`;
  const names = [
    "stories/part-10.csv",
    "stories/part-2.csv",
    "stories/other.csv",
    "sums/train.jsonl.gz",
    "sums/test.jsonl.gz",
    "dataset_infos.json",
    "load.py",
  ];
  const plain = Object.fromEntries(names.map((name) => [name, "x"]));
  const choose = (files, asked, preferred = ["train"]) =>
    chooseFiles(folderOf(files), asked, preferred);

  test("are those that its card lists, or that are named for the split", async () => {
    const carded = { ...plain, "README.md": card };
    expect((await choose(carded, { subset: "stories" })).files).toEqual([names[1], names[0]]);
    expect((await choose(carded, { subset: "stories", split: "held" })).files).toEqual([names[2]]);
    expect(await choose(carded, { subset: "sums" }, ["validation", "test"])).toMatchObject({
      split: "test",
      files: [names[4]],
    });
    expect(await choose(plain, {})).toMatchObject({
      files: [names[3]],
      passedOver: [names[2], names[1], names[0]],
    });
    expect((await choose(plain, { subset: "stories" })).files).toHaveLength(3);
    await expect(choose(carded, {})).rejects.toThrow(/subset: Choose one .* stories, sums/);
    await expect(choose(plain, { split: "dev" })).rejects.toThrow(
      /split: Choose one .* train, test/,
    );
    await expect(choose({ "README.md": "", "load.py": "" }, {})).rejects.toThrow(
      /Scripts are never run/,
    );
  });

  const named = (...paths) => Object.fromEntries(paths.map((path) => [path, "x"]));

  test.each([
    [["tickets.jsonl", "test.jsonl"], ["tickets.jsonl"], []],
    [["train.jsonl", "more.jsonl", "eval/a.jsonl"], ["more.jsonl", "train.jsonl"], []],
    [
      ["a.jsonl", "a.parquet", "b.csv", "c.txt"],
      ["a.jsonl", "b.csv"],
      ["a.parquet", "c.txt"],
    ],
    [["training-set/train.csv", "training-set/test.csv"], ["training-set/train.csv"], []],
    [
      ["train/data-0.arrow", "train/cache-1f.arrow", "train/state.json"],
      ["train/data-0.arrow"],
      [],
    ],
  ])("of no other split are trained on, or counted (%#)", async (paths, files, passedOver) => {
    expect(await choose(named(...paths), {})).toMatchObject({ files, passedOver });
  });

  test("are read together, whatever their formats", async () => {
    const folder = folderOf({ "a.jsonl": '{"text": "a"}', "b.csv": "text\nb" });
    const file = new DataFile(folder, await chooseFiles(folder, {}, ["train"]));
    expect(await collect(file.records())).toEqual([{ text: "a" }, { text: "b" }]);
  });

  test("are only some, of a huge split on the hub: the first, or drawn by the seed", async () => {
    const files = range(1000).map((at) => ({ path: `train-${at}.parquet`, bytes: 5e7 }));
    const chosen = (seed) => chooseFiles({ source: "hf:a/b", files }, {}, ["train"], seed);
    const first = { files: ["train-0.parquet", "train-1.parquet"], unread: 998 };
    expect(await chosen()).toMatchObject(first);
    expect((await chosen(1)).unread).toBe(998);
    expect((await chosen(1)).files).not.toEqual(first.files);
  });
});
