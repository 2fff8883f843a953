import fc from "fast-check";
import { textsOf, tokenizerOf } from "../../../services/compression/data/tokenizer";
import { range } from "../../../services/compression/numbers";
import { choiceOf } from "../../../services/compression/serving/sampling";
import { TextStream } from "../../../services/compression/serving/text-stream";
import { MemberSelector, profileOf } from "../../../services/compression/stacks/member-selection";
import { retrace, trace } from "../../../services/compression/tensor/program";
import { Tensor } from "../../../services/compression/tensor/tensor";
import { openTiny, tinyModel } from "../../support/models";
import { withEngine } from "../../support/serving";
import { inSession, runStage, shortfall } from "../../support/sidecar";
import { adapterFor, tunedFrom } from "../../support/tuned";
import { expectClose } from "../../support/values";

describe("a stack's members on one base", () => {
  const prompt = [5, 80, 200];
  let base, members;
  const count = (calls, name) => calls.filter((one) => one === name).length;

  beforeAll(async () => {
    base = await openTiny("llama");
    const delta = async (seed, bits) =>
      runStage(await tunedFrom(base, seed), {
        method: "me-switch",
        base: base.path,
        steps: 0,
        bits,
      });
    const adapter = async (seed, bits) =>
      runStage(base, { method: "lora-quant", adapter: await adapterFor(base, seed), bits });
    const results = [
      await delta(1, 2),
      await delta(2, 1),
      await adapter(3, 3),
      await adapter(4, 16),
    ];
    members = [...results.map(({ output }) => output), base];
  });

  test("each writes what its merged checkpoint would, through the kernels, and the base loads once", async () => {
    const { result: written, kernels } = await withEngine(async ({ tokens, calls }) => {
      const all = [];
      for (const member of members) all.push(await tokens(member, { prompt }));
      expect(count(calls, "openModel")).toBe(1);
      return all;
    });
    expect(new Set(written.map(String)).size).toBe(members.length);
    for (const [at, member] of members.entries())
      expect(
        await inSession((session) => shortfall(session, member, prompt, written[at])),
      ).toBeLessThan(1e-3);
    const compiled = kernels.filter(({ form }) => form !== "reference").map(({ name }) => name);
    expect(compiled).toEqual(
      expect.arrayContaining(["packedMatvec", "factorsMatvec", "halfMatvec"]),
    );
  });

  test("going from A to B and back gives A's very log probabilities", () =>
    withEngine(async ({ pieces }) => {
      const scored = (member) => pieces(member, { prompt, likeliest: 3 });
      const [first, other] = [await scored(members[0]), await scored(members[1])];
      expect(await scored(members[0])).toEqual(first);
      expect(other).not.toEqual(first);
    }));

  test("the cache of members keeps to its bound, and drops the least recently used", () =>
    withEngine(async ({ engine, room, text, calls }) => {
      const [a, b, c] = members;
      const own = (member) => member.bytes - base.bytes;
      room.memberBytes = own(a) + Math.max(own(b), own(c));
      await text(base, { prompt });
      const bare = engine.models.bytes;
      calls.length = 0;
      for (const member of [a, b, a, c, a]) {
        await text(member, { prompt });
        expect(engine.models.bytes - bare).toBeLessThanOrEqual(room.memberBytes);
      }
      expect([count(calls, "openAdapter"), count(calls, "openModel")]).toEqual([3, 0]);

      room.memberBytes = 1;
      const together = await Promise.all([a, b, c].map((member) => text(member, { prompt })));
      expect(together[2]).toBe(await text(c, { prompt }));
    }));

  test("says when a job has the memory, and when there would never be enough", () =>
    withEngine(async ({ room, text }) => {
      room.lentBytes = room.bytes - 1000;
      await expect(text(base, { prompt })).rejects.toMatchObject({
        refusal: { cause: "busy", message: expect.stringMatching(/compression job/) },
      });
      Object.assign(room, { bytes: 1000, lentBytes: 0 });
      await expect(text(base, { prompt })).rejects.toMatchObject({ refusal: { cause: "memory" } });
    }));

  test("a request that is refused or left holds up no other, and frees its memory", () =>
    withEngine(async ({ engine, stream, text }) => {
      const expected = await text(base, { prompt, maxTokens: 20 });
      const idle = engine.models.bytes;
      const running = text(base, { prompt, maxTokens: 20 });
      await expect(text(base, { prompt: [397] })).rejects.toThrow(/token 397/);
      let seen = 0;
      for await (const piece of await stream(base, { prompt, maxTokens: 50 }))
        if (piece && ++seen === 3) break;
      expect(await running).toBe(expected);
      expect(engine.models.bytes).toBe(idle);
    }));
});

describe("sampling", () => {
  const chances = [0.1, 0.5, 0.15, 0.25];
  const PLAIN = { temperature: 1, topP: 1, presencePenalty: 0, frequencyPenalty: 0, biases: [] };
  const outputsAt = (sampling, draws, earlier = [], prompt = []) =>
    inSession(async (session) => {
      const program = trace(await choiceOf(session, { ...PLAIN, ...sampling }, 4, prompt));
      const inputs = {
        logits: Tensor.of(chances).log().add(30),
        earlier: Tensor.of(earlier, "I64"),
      };
      const outputs = draws.flatMap((draw) =>
        retrace(program, { ...inputs, draw: Tensor.of(draw) }),
      );
      return (await session.fetch(outputs)).flatMap(({ values }) => values);
    });
  async function shares(sampling) {
    const tokens = await outputsAt(
      sampling,
      range(200).map((at) => (at + 0.5) / 200),
    );
    return range(4).map((token) => tokens.filter((one) => one === token).length / 200);
  }

  test("draws in proportion, within the nucleus, and more sharply when cold", async () => {
    expectClose(await shares({}), chances, 0.006);
    for (const cut of [{ topP: 0.6 }, { topK: 2 }, { minP: 0.4 }])
      expectClose(await shares(cut), [0, 2 / 3, 0, 1 / 3], 0.006);
    expectClose(
      await shares({ temperature: 0.5 }),
      chances.map((chance) => chance ** 2 / 0.345),
      0.006,
    );
  });

  test("biases and penalties move the choice, but not the log probabilities", async () => {
    const greedy = (sampling, earlier, prompt) =>
      outputsAt({ temperature: 0, ...sampling }, [0.5], earlier, prompt);
    expect(await greedy({ presencePenalty: 0.5 }, [1, 1])).toEqual([1]);
    expect(await greedy({ repetitionPenalty: 1.1 }, [1], [3])).toEqual([2]);
    expect(await greedy({ frequencyPenalty: 0.5 }, [1, 1])).toEqual([3]);
    expectClose(
      await greedy({ biases: [[0, 5]], likeliest: 2 }),
      [0, ...[0.1, 0.5, 0.25].map(Math.log), 1, 3],
      1e-5,
    );
  });
});

test.each(["llama", "llama-characters"])(
  "%s: streamed text is the whole text up to its first stop, with no broken character",
  (name) =>
    inSession(async (session) => {
      const folder = tinyModel(name);
      const decode = (sequences) => textsOf(session, folder, sequences);
      const words = fc.array(fc.constantFrom(" the", " whale", "é", "🐋", "鯨", "\n", "ab", " "), {
        minLength: 1,
        maxLength: 6,
      });
      const stops = fc.array(fc.constantFrom("e w", "\n\n", "🐋a", "le"), { maxLength: 2 });
      const property = fc.asyncProperty(words, stops, async (parts, ends) => {
        const [prompt, whole] = (
          await tokenizerOf(session, folder)([".", `.${parts.join("")}`], false)
        ).tokens;
        const stream = new TextStream(decode, prompt, ends);
        const pieces = [];
        for (let at = prompt.length; at < whole.length && !stream.isStopped; at++)
          pieces.push(await stream.add([whole[at]], at === whole.length - 1));
        const text = parts.join("");
        const cut = Math.min(...ends.map((end) => text.indexOf(end)).filter((at) => at >= 0));
        expect(pieces.join("")).toBe(text.slice(0, cut));
      });
      await fc.assert(property, { seed: 4, numRuns: 60 });
    }),
);

test("member selection goes by what a prompt is like, however much text each member has", () => {
  const sums = range(500).map(
    (at) => `Tom has ${at} apples and buys ${at + 1} more. How many now?`,
  );
  const texts = {
    sums,
    code: ["Write a function in Python.", "Sort the list [1, 2]"],
    鯨: ["白い鯨を見た"],
  };
  const selector = new MemberSelector(
    new Map(Object.entries(texts).map(([name, own]) => [name, profileOf(own)])),
  );
  const prompts = [
    "How many pears has Ann, with 900 more?",
    "write a Python class",
    "鯨はどこ",
    "zzz",
  ];
  expect(prompts.map((prompt) => selector.select(prompt))).toEqual(["sums", "code", "鯨", "base"]);
  const alone = new MemberSelector(new Map([["sums", profileOf(sums)]]));
  const asked = [prompts[0], "Quelle est la capitale de la France ?"];
  expect(asked.map((prompt) => alone.select(prompt))).toEqual(["sums", "base"]);
  expect(profileOf([" "])).toBeUndefined();
});
