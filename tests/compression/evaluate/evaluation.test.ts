import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { Checkpoint } from "../../../services/compression/checkpoint/checkpoint";
import { DataFile } from "../../../services/compression/data/data-file";
import { tokenizerOf } from "../../../services/compression/data/tokenizer";
import { ratioInterval, shareInterval } from "../../../services/compression/evaluate/intervals";
import { answerItems } from "../../../services/compression/evaluate/tasks/answer";
import { readItems } from "../../../services/compression/evaluate/tasks/items";
import {
  scoreInSlices,
  TOKENS_PER_SLICE,
} from "../../../services/compression/inference/score-in-slices";
import { scoredTokens } from "../../../services/compression/inference/scorer";
import { mean, range } from "../../../services/compression/numbers";
import { Progress } from "../../../services/compression/progress";
import { Random } from "../../../services/compression/random";
import { breachesOf } from "../../../services/compression/recipe/floor";
import { localFolder } from "../../../services/compression/sources/local";
import { fileWith, jsonLines, readJson } from "../../support/fixtures";
import { copyOfModel, openTiny } from "../../support/models";
import { inOffloadedSession, inSession, someSamples } from "../../support/sidecar";
import { expectClose } from "../../support/values";

describe("intervals", () => {
  test("have their textbook values", () => {
    expectClose(shareInterval(81, 263), [0.2553, 0.3662], 1e-4);
    expectClose(shareInterval(0, 20), [0, 0.1611], 1e-4);
    expectClose(ratioInterval([1, 2, 3]), [2 - 2.484, 2 + 2.484], 1e-3);
    expectClose(ratioInterval(range(10)), [4.5 - 2.166, 4.5 + 2.166], 5e-3);
    expect(ratioInterval([1])).toBeNull();
  });

  test("hold the truth 95 times in 100, where a sample's tokens go together", () => {
    const random = new Random(1, "coverage");
    const covers = range(2000).map(() => {
      const counts = range(30).map(() => random.integer(10, 100));
      const [low, high] = ratioInterval(
        counts.map((count) => count * random.integer(0, 10)),
        counts,
      );
      return Number(low <= 5 && 5 <= high);
    });
    expect(Math.abs(mean(covers) - 0.95)).toBeLessThan(0.02);
  });
});

describe("a task's file", () => {
  const open = async (name, content) => new DataFile(await localFolder(fileWith(name, content)));
  const read = async (rows, options = {}, labels = undefined) =>
    readItems(
      { type: "multiple-choice", ...options },
      await open("a.jsonl", jsonLines(rows)),
      labels && (await open("a.lst", labels)),
    );
  const choices = ["Ahab", "Pip"];
  const item = { context: "Question: Who?\nAnswer:", choices, answer: 1 };

  test.each([
    [{ question: "Who?", choices, answer: 1 }],
    [{ Question: "Who?", options: JSON.stringify(choices), answer: "Pip" }],
    [{ question: "Who?", A: "Ahab", B: "Pip", answer: "b" }],
    [{ question: "Who?", choices: { text: choices, label: ["1", "2"] }, answerKey: "2" }],
    [{ question: "Who?", choices: [" Ahab", " Pip\n"], gold: [1] }],
    [{ question: "Who?", choices, answer: "(B)" }],
    [{ question: "Who?", choices, answer: "1.0" }],
    [{ question: "Who?", A: "Ahab", B: "Pip", C: "", D: null, answer: "pip" }],
    [{ question: "Who?", option1: "Ahab", option2: "Pip", answer: 2 }, { firstLabel: 1 }],
    [{ question: "Who?", choices, answer: 1 }, { template: "Question: {{ question }}\nAnswer: " }],
    [{ lead: "Question", q: "Who?", choices, answer: 1 }, { template: "{lead}: {q}\nAnswer:" }],
    [{ goal: "Who?", sol1: "Ahab", sol2: "Pip" }, {}, "\r\n1\r\n\r\n"],
    [
      { q: "Who?", x: "Ahab", y: "Pip", a: 2 },
      { fields: { question: "q", choices: ["x", "y"], answer: "a" }, firstLabel: 1 },
    ],
  ])("gives its questions (%#)", async (...[row, options, labels]) => {
    expect(await read([row], options, labels)).toEqual([item]);
  });

  test("keeps a question's own signs in a template, and takes the first so many", async () => {
    const row = { ctx: "Is $& {question}?", endings: choices, label: "1" };
    expect(await read([row, {}], { template: "<{question}>", samples: 1 })).toEqual([
      { ...item, context: "<Is $& {question}?>" },
    ]);
  });

  test("asks a record's passage, and puts no space after a line break", async () => {
    const row = { passage: "Pip fell.", question: "Who?", choices, answer: 1 };
    expect(await read([row])).toEqual([{ ...item, context: `Pip fell.\n${item.context}` }]);
    expect(await read([row], { template: "{question}\n" })).toEqual([
      { ...item, context: "Who?\n", separator: "" },
    ]);
  });

  test("reads all of a file's answers as positions, or all as text", async () => {
    const answersTo = async (labels, options = {}, texts = ["2", "3", "1", "40"]) => {
      const rows = labels.map((answer) => ({ question: "Sum?", choices: texts, answer }));
      return (await read(rows, options)).map(({ answer }) => answer);
    };
    expect(await answersTo(["2", "40"])).toEqual([0, 3]);
    expect(await answersTo(["2", "0"])).toEqual([2, 0]);
    expect(await answersTo([2, 3])).toEqual([2, 3]);
    expect(await answersTo(["2", "3"], { firstLabel: 1 })).toEqual([1, 2]);
    expect(await answersTo(["a", "the"], {}, ["the", "a"])).toEqual([1, 0]);
    expect(await answersTo([true], {}, ["False", "True"])).toEqual([1]);
    await expect(answersTo(["2", "3"])).rejects.toThrow(/line 1: the answer "2".*in both ways/);
    await expect(answersTo([2], {}, [2, 3, 1])).rejects.toThrow("in both ways");
    await expect(answersTo(["A"], {}, ["B", "A"])).rejects.toThrow("in both ways");
  });

  test("gives a passage's last word, from records or from lines", async () => {
    const expected = [{ context: "Call\nme", choices: ["Ishmael"], answer: 0 }];
    expect(await read([{ text: "Call\nme Ishmael\n" }], { type: "last-word" })).toEqual(expected);
    expect(
      await readItems({ type: "last-word" }, await open("a.txt", "\nCall me Ishmael\n\n")),
    ).toEqual([{ ...expected[0], context: "Call me" }]);
  });

  const asked = { question: "Who?", choices };
  test.each([
    [
      [
        { ...asked, label: 0 },
        { ...asked, label: 2 },
      ],
      {},
      undefined,
      /line 2: the answer "2" is none of the 2 choices.*firstLabel/,
    ],
    [[{ ...asked, label: -1 }], {}, undefined, /none of the 2 choices/],
    [[{ ...asked, gold: [0, 1] }], {}, undefined, /must have one right answer/],
    [
      [{ question: "Who?", option1: "a", option2: "b", option3: "c", answer: 2 }],
      {},
      undefined,
      /from 0 or from 1.*firstLabel/,
    ],
    [[{ ...asked, label: 0 }], { template: "{lead} {question}" }, undefined, /needs "lead"/],
    [[{ ...asked, label: 0 }], { template: "{question} {label}" }, undefined, /gives the answer/],
    [[asked], {}, undefined, /line 1 has the fields.*needs a "label"/],
    [[{ question: "Who?", label: 0 }], {}, undefined, /needs 2 to 26 "choices"/],
    [[asked], {}, "0\n1\n", /a\.lst has 2 answers, and a\.jsonl 1 questions/],
    [[asked, asked], {}, "0\n", /1 answers, and a\.jsonl more questions/],
    [
      [{ text: "Ishmael" }],
      { type: "last-word" },
      undefined,
      /line 1 needs a word before its last/,
    ],
    [[], {}, undefined, /is empty/],
  ])("is refused with its line (%#)", async (rows, options, labels, message) => {
    await expect(read(rows, options, labels)).rejects.toThrow(message);
  });
});

test("a tokenizer that appends an end token changes no answer", async () => {
  const folder = copyOfModel("gpt2");
  const path = join(folder, "tokenizer.json");
  const tokenizer = readJson(path);
  const [{ id, content }] = tokenizer.added_tokens;
  const single = [
    { Sequence: { id: "A", type_id: 0 } },
    { SpecialToken: { id: content, type_id: 0 } },
  ];
  const special_tokens = { [content]: { id: content, ids: [id], tokens: [content] } };
  tokenizer.post_processor = { type: "TemplateProcessing", single, pair: single, special_tokens };
  writeFileSync(path, JSON.stringify(tokenizer));

  const items = [{ context: "Call me", choices: ["the whale", "Ishmael"], answer: 1 }];
  const [plain, appending] = [await openTiny("gpt2"), await Checkpoint.open(folder)];
  await inSession(async (session) => {
    expect((await tokenizerOf(session, folder)(["me"], true)).tokens[0].at(-1)).toBe(id);
    const answersOf = (model) => answerItems(session, model, items, new Progress());
    expect(await answersOf(appending)).toEqual(await answersOf(plain));
  });
});

test("a floor names each limit that is passed, and no other", () => {
  const report = {
    parent: { perplexity: 10 },
    result: { kl: 0.2, esap: 0.8, top1: 0.7, perplexity: 12 },
    tasks: [{ name: "sums", result: { accuracy: 0.5 }, change: { value: -0.1 } }],
  };
  const met = {
    maxKl: 0.2,
    minEsap: 0.8,
    minTop1: 0.7,
    maxPerplexity: 12,
    maxPerplexityRatio: 1.2,
    minAccuracy: 0.5,
    maxAccuracyDrop: 0.1,
  };
  expect(breachesOf(met, report)).toEqual([]);
  for (const [field, limit] of Object.entries(met)) {
    const stricter = { ...met, [field]: limit * (field.startsWith("max") ? 0.99 : 1.01) };
    expect(breachesOf(stricter, report)).toEqual([expect.stringContaining(`floor.${field} is`)]);
  }
});

test("a long evaluation gives the same sums offloaded, and after it has resumed", async () => {
  const checkpoint = await openTiny("gpt2");
  const some = await inSession((session) => someSamples(session, 50, 64));
  const samples = range((2.5 * TOKENS_PER_SLICE) / 64).map((at) => some[at % some.length]);
  const metrics = { loss: scoredTokens.logits.crossEntropy(scoredTokens.targets) };
  const score = (during, savepoints) =>
    during(
      async (session) =>
        (
          await scoreInSlices(session, {
            model: await checkpoint.load(session),
            samples,
            metrics,
            savepoints,
          })
        ).loss,
    );

  const saved = [];
  const whole = await score(inSession, {
    load: async () => undefined,
    offer: async (_, value) => saved.push(structuredClone(value)),
  });
  expect(saved).toHaveLength(2);
  expectClose(whole.slice(600), whole.slice(0, 40), 1e-3);
  saved[1].loss[0] = -1;
  const resumed = await score(inOffloadedSession, {
    load: async () => ({ value: saved[1] }),
    offer: async () => {},
  });
  expectClose(resumed, whole.with(0, -1), 1e-3);
});
