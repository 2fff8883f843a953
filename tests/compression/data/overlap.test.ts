import { readFileSync } from "node:fs";
import { DataFile } from "../../../services/compression/data/data-file";
import { EvaluatedText } from "../../../services/compression/data/evaluated-text";
import { loadSamples } from "../../../services/compression/data/load-samples";
import { loadMix } from "../../../services/compression/data/mix";
import { questionTexts } from "../../../services/compression/evaluate/tasks/items";
import { range } from "../../../services/compression/numbers";
import { Random } from "../../../services/compression/random";
import { localFolder } from "../../../services/compression/sources/local";
import { calibrationText, fileWith, jsonLines } from "../../support/fixtures";

const book = readFileSync(calibrationText(), "utf8");
const open = async (name, content) => new DataFile(await localFolder(fileWith(name, content)));

/** Each character is a token. */
const tokenize = Object.assign(
  async (texts) => ({ tokens: texts.map((text) => [...text].map((one) => one.codePointAt(0))) }),
  { decode: async (sequences) => sequences.map((ids) => String.fromCodePoint(...ids)) },
);

async function load(file, selection) {
  const whole = { start: 0, end: await file.measure(), samples: "all", length: 200 };
  return loadSamples(file, { ...whole, ...selection }, tokenize);
}

/** Gives the texts of the training samples that remain. */
async function remaining(evaluation, training, selection = {}) {
  const evaluated = new EvaluatedText();
  await load(await open(...evaluation), { screen: (passage) => !evaluated.add(passage) });
  const screen = (passage) => !evaluated.overlaps(passage);
  const { samples, notes } = await load(await open(...training), { seed: 1, screen, ...selection });
  const texts = await tokenize.decode(samples.map(({ tokens }) => tokens));
  return { texts, dropped: notes.evaluated ?? 0 };
}

test("windows that hold evaluated text are left out, wherever they are cut and however it is spaced", async () => {
  const evaluation = ["a.txt", book.slice(1050, 2050).replaceAll(" ", "  ").toUpperCase()];
  const { texts, dropped } = await remaining(evaluation, ["b.txt", book.slice(0, 4000)]);
  const starts = texts.map((text) => book.indexOf(text));
  expect(starts.filter((start) => start >= 1200 && start < 1800)).toEqual([]);
  expect(starts.filter((start) => start < 1000 || start >= 2200)).toHaveLength(14);
  expect(dropped + texts.length).toBe(20);
});

test("records and plain text are compared with each other", async () => {
  const parts = range(10).map((at) => ({ text: book.slice(400 * at, 400 * at + 400) }));
  const [records, text] = [
    (count) => ["a.jsonl", jsonLines(parts.slice(0, count))],
    (count) => ["a.txt", book.slice(0, 400 * count)],
  ];
  expect((await remaining(text(3), records(10))).dropped).toBe(3);
  expect((await remaining(records(3), text(10))).dropped).toBe(6);
});

test("a record that is left out is replaced, and a shared preamble is no overlap", async () => {
  const rows = range(40).map((at) => ({ prompt: `${book.slice(0, 500)} ${at}?`, answer: "Yes." }));
  const evaluation = ["a.jsonl", jsonLines(rows.slice(0, 30))];
  const { texts } = await remaining(evaluation, ["b.json", JSON.stringify(rows)], { samples: 10 });
  expect(texts.map((text) => Number(/(\d+)\?/.exec(text)[1])).sort()).toEqual(range(40).slice(30));
});

test("a long evaluation text is sampled, and its passages are still found", () => {
  const random = new Random(1, "words");
  const text = range(250_000)
    .map(() => random.integer(0, 1e6))
    .join(" ");
  const evaluated = new EvaluatedText();
  evaluated.add({ text, isWindow: true });
  const overlaps = (part) => evaluated.overlaps({ text: part, isWindow: true });
  expect([overlaps(book.slice(0, 500) + text.slice(7, 307)), overlaps(book)]).toEqual([
    true,
    false,
  ]);
});

test("a task's question is found inside a record, unless it is asked of several passages", async () => {
  const item = (question, passage) => ({ question, passage, choices: ["a", "b"], label: 0 });
  const items = [
    item("Who hunts the whale?"),
    item("Is this a ship?", "A"),
    item("Is this a ship?", "B"),
  ];
  const file = await open("a.jsonl", jsonLines(items));
  const evaluated = new EvaluatedText();
  for (const text of await questionTexts({ type: "multiple-choice" }, file))
    evaluated.addQuestion(text);
  const texts = [
    "Q: who hunts the whale? A: Ahab",
    "Who hunts the seal?",
    "C. Is this a ship? No.",
  ];
  expect(texts.map((text) => evaluated.overlaps({ text, isWindow: false }))).toEqual([
    true,
    false,
    false,
  ]);
});

test("a mix goes on without a source that is all evaluated", async () => {
  const emptied = { weight: 1, load: async () => ({ samples: [], notes: { evaluated: 7 } }) };
  const other = { weight: 1, load: async (count) => ({ samples: range(count), notes: {} }) };
  expect(await loadMix([emptied, other], 4)).toMatchObject({
    counts: [0, 4],
    notes: { evaluated: 7 },
  });
});
