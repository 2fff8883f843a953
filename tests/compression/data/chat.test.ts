import fc from "fast-check";
import { rmSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { DataFile } from "../../../services/compression/data/data-file";
import { fitChat } from "../../../services/compression/data/encode-records";
import { loadSamples } from "../../../services/compression/data/load-samples";
import { tokenizerOf } from "../../../services/compression/data/tokenizer";
import { range } from "../../../services/compression/numbers";
import { localFolder } from "../../../services/compression/sources/local";
import { scoredCount, toBatches } from "../../../services/compression/tensor/sample";
import { fileWith, jsonLines } from "../../support/fixtures";
import { copyOfModel, tinyModel } from "../../support/models";
import { inSession } from "../../support/sidecar";
import { collect } from "../../support/values";

const turn = (role, content, others = {}) => ({ role, content, ...others });
const said = [turn("user", "Who?"), turn("assistant", "Ahab.")];
const fileOf = async (row) =>
  new DataFile(await localFolder(fileWith("a.jsonl", jsonLines([row]))));

function modelWith(template) {
  const model = copyOfModel("olmoe");
  if (template) writeFileSync(join(model, "chat_template.jinja"), template);
  else rmSync(join(model, "chat_template.jinja"));
  return model;
}

/** Gives a record's text, and the stretches of it that count. */
const encoded = (model, row, selection = {}) =>
  inSession(async (session) => {
    const whole = { start: 0, end: 1, samples: 1, length: 900, ...selection };
    const { samples, notes } = await loadSamples(
      await fileOf(row),
      whole,
      tokenizerOf(session, model),
    );
    const [{ tokens, scored }] = toBatches(samples)[0].samples;
    const stretches = [];
    tokens.forEach((token, at) => {
      if (scored[at] && !scored[at - 1]) stretches.push([]);
      if (scored[at]) stretches.at(-1).push(token);
    });
    expect(scoredCount(samples[0])).toBe(stretches.flat().length);
    // The end token is 0, which decoding would leave out.
    async function textOf(ids) {
      const runs = [[]];
      for (const id of ids) {
        if (id === 0) runs.push([]);
        else runs.at(-1).push(id);
      }
      const sequences = runs.map((run) => ({ ids: run }));
      return (await session.call("detokenize", { folder: model, sequences })).texts.join("<end>");
    }
    const [text, ...counted] = await Promise.all([tokens, ...stretches].map(textOf));
    return { text, counted, notes };
  });

test("a conversation goes through the template, and only the assistant's turns and their endings count", async () => {
  const messages = [
    turn("system", "Be brief."),
    turn("user", "Ahab?"),
    turn("assistant", " Ahab 🐋\n"),
    turn("user", "So?"),
    turn("assistant", "No.", { weight: 0 }),
    turn("user", "And?"),
    turn("assistant", "a"),
    turn("user", "Thanks."),
  ];
  expect(await encoded(tinyModel("olmoe"), { messages })).toEqual({
    text:
      "[system]\nBe brief.<end>\n[user]\nAhab?<end>\n[assistant]\nAhab 🐋<end>\n[user]\nSo?<end>\n" +
      "[assistant]\nNo.<end>\n[user]\nAnd?<end>\n[assistant] (thinks)\na<end>",
    counted: ["Ahab 🐋<end>", "a<end>"],
    notes: {},
  });
});

test("an instruction goes through the template as a conversation does, unless that is turned off", async () => {
  const [model, row] = [tinyModel("olmoe"), { instruction: "Who?", response: "Ahab." }];
  expect(await encoded(model, row, { chat: true })).toEqual(
    await encoded(model, { messages: said }),
  );
  expect((await encoded(model, row, { chat: false })).text).toBe("Who?\nAhab.<end>");
});

test("a conversation is written plainly for a model with no template", async () => {
  const { text, counted, notes } = await encoded(modelWith(), { messages: said });
  expect([text, counted[0].trim(), notes]).toEqual([
    "User: Who?\nAssistant: Ahab.<end>",
    "Ahab.<end>",
    { untemplated: 1 },
  ]);
});

test("a conversation that the template refuses is named by its line", async () => {
  const refused = encoded(tinyModel("olmoe"), { messages: [turn("narrator", "So."), ...said] });
  await expect(refused).rejects.toThrow(/a\.jsonl, line 1: .*template refuses it \(No narrators\)/);
});

const call = { name: "look", arguments: { at: "sea" } };
const tools = [{ type: "function", function: { name: "look" } }];
const exchange = [
  turn("system", "Be brief."),
  turn("user", "Who?"),
  turn("assistant", "", { tool_calls: [{ type: "function", function: call }] }),
  turn("tool", "a whale"),
  turn("assistant", "Moby."),
];

describe("tools and reasoning", () => {
  const reasoned = exchange.with(4, turn("assistant", "Moby.", { reasoning_content: "White." }));
  const turnsOf = (body, filter = "") =>
    `{% for m in messages ${filter} %}[{{ m.role }}]\n${body}<end>\n{% endfor %}`;
  const CALLS =
    "{% for c in m.tool_calls or [] %}<call>{{ c.function | tojson }}</call>{% endfor %}";
  const THOUGHT = "{% if m.reasoning_content %}<think>{{ m.reasoning_content }}</think>{% endif %}";
  const NEEDS_CALL =
    "{% if m.role == 'tool' and not loop.previtem.tool_calls %}{{ raise_exception('No call') }}{% endif %}";
  const NO_SYSTEM = "{% if m.role == 'system' %}{{ raise_exception('No system') }}{% endif %}";

  test.each(["", NEEDS_CALL])(
    "reach a template that writes them, and count (%#)",
    async (check) => {
      const model = modelWith(
        `{{ tools | tojson }}${turnsOf(`${check}${THOUGHT}{{ m.content }}${CALLS}`)}`,
      );
      const { text, counted, notes } = await encoded(model, { messages: reasoned, tools });
      expect(text).toMatch(/^\[{"type": "function", "function": {"name": "look"}}\]\[system\]/);
      expect([counted, notes]).toEqual([
        [
          '<call>{"name": "look", "arguments": {"at": "sea"}}</call><end>',
          "<think>White.</think>Moby.<end>",
        ],
        {},
      ]);
    },
  );

  test.each([
    ["ignores them", turnsOf("{{ m.content }}", "if m.role in ['user', 'assistant']")],
    ["refuses a system turn", turnsOf(`${NO_SYSTEM}{{ m.content }}`)],
    ["drops reasoning", turnsOf("{{ m.content.split('</think>')[-1] }}")],
  ])("are put into the turns where the template %s", async (_how, template) => {
    const { text, counted, notes } = await encoded(modelWith(template), {
      messages: reasoned,
      tools,
    });
    expect(text).toMatch(/Be brief[^]*<tools>[^]*"look"[^]*Who\?[^]*a whale/);
    expect([counted, notes]).toEqual([
      [
        `<tool_call>\n${JSON.stringify(call)}\n</tool_call><end>`,
        "<think>\nWhite.\n</think>\n\nMoby.<end>",
      ],
      { rewritten: 1 },
    ]);
  });

  test("that must be left out are counted, as images are", async () => {
    const model = modelWith(turnsOf("{{ m.content.split('</think>')[-1] }}"));
    const thinking = [said[0], turn("assistant", "<think>Hm.</think>Ahab.")];
    expect(await encoded(model, { messages: [...thinking, ...thinking] })).toMatchObject({
      counted: ["Ahab.<end>", "<think>Hm.</think>Ahab.<end>"],
      notes: { incomplete: 1, rewritten: 1 },
    });
    const messages = [turn("user", [{ type: "image" }, { type: "text", text: "Who?" }]), said[1]];
    expect((await encoded(model, { messages })).notes).toEqual({ incomplete: 1 });
  });
});

const from = (speaker, value) => ({ from: speaker, value });
const quoted = { name: "look", arguments: JSON.stringify(call.arguments) };

test.each([
  {
    messages: exchange.with(2, turn("assistant", null, { tool_calls: [{ function: quoted }] })),
    tools,
  },
  {
    messages: [
      turn("developer", "Be brief."),
      said[0],
      turn("assistant", null, { function_call: quoted }),
      turn("function", "a whale"),
      exchange[4],
    ],
    functions: [{ name: "look" }],
  },
  {
    system: "Be brief.",
    conversations: [
      from("human", "Who?"),
      from("function_call", JSON.stringify(call)),
      from("observation", "a whale"),
      from("gpt", "Moby."),
    ],
    tools: JSON.stringify([{ name: "look" }]),
  },
  {
    system: [{ type: "text", text: "Be brief." }],
    messages: [
      said[0],
      turn("assistant", [{ type: "tool_use", name: "look", input: call.arguments }]),
      turn("user", [{ type: "tool_result", content: "a whale" }]),
      exchange[4],
    ],
    tools: [{ name: "look" }],
  },
  {
    systemInstruction: { parts: [{ text: "Be brief." }] },
    contents: [
      { role: "user", parts: [{ text: "Who?" }] },
      { role: "model", parts: [{ functionCall: { name: "look", args: call.arguments } }] },
      { role: "user", parts: [{ functionResponse: { name: "look", response: "a whale" } }] },
      { role: "model", parts: [{ text: "Moby." }] },
    ],
    tools: [{ functionDeclarations: [{ name: "look" }] }],
  },
  { prompt: exchange.slice(0, 4), completion: "Moby.", tools },
])("every dialect gives the same conversation (%#)", async (row) => {
  const messages = exchange.with(2, turn("assistant", "", { tool_calls: [{ function: call }] }));
  expect(await collect((await fileOf(row)).records())).toMatchObject([{ messages, tools }]);
});

test("an instruction keeps its system prompt, history and reasoning", async () => {
  const columns = { system: "Be brief.", history: [["Who?", "Ahab."]], reasoning: "White." };
  const file = await fileOf({ instruction: "And?", output: "Moby.", text: "x", ...columns });
  expect((await collect(file.records()))[0].messages).toEqual([
    exchange[0],
    ...said,
    turn("user", "And?"),
    turn("assistant", "Moby.", { reasoning_content: "White." }),
  ]);
});

test("token ids are used as they are, without padding, and their labels say what counts", () =>
  inSession(async (session) => {
    const file = await fileOf({
      input_ids: [0, 5, 6, 7, 8, 9, 0],
      attention_mask: [0, 1, 1, 1, 1, 1, 0],
      labels: [-100, -100, -100, 7, -100, 9, -100],
    });
    const selection = { start: 0, end: 1, samples: 1, length: 8 };
    const { samples } = await loadSamples(
      file,
      selection,
      tokenizerOf(session, tinyModel("olmoe")),
    );
    expect(toBatches(samples)[0].samples).toEqual([
      { tokens: [5, 6, 7, 8, 9], scored: [false, false, true, false, true] },
    ]);
  }));

test("a conversation that is cut still counts the assistant's tokens alone", () => {
  const edges = fc.uniqueArray(fc.integer({ min: 0, max: 40 }), { minLength: 2, maxLength: 8 });
  const property = fc.property(edges, fc.integer({ min: 2, max: 50 }), (given, length) => {
    const sorted = given.toSorted((a, b) => a - b);
    const spans = range(Math.floor(sorted.length / 2)).map((at) =>
      sorted.slice(2 * at, 2 * at + 2),
    );
    const [{ tokens, scored }] = toBatches([
      fitChat({ tokens: range(41), turns: spans }, length),
    ])[0].samples;
    expect(tokens.length).toBeLessThanOrEqual(length);
    expect(scored).toEqual(
      tokens.map(
        (token, at) => at > 0 && spans.some(([start, end]) => start <= token && token < end),
      ),
    );
  });
  fc.assert(property, { seed: 32, numRuns: 300 });
});
