/** A serving engine on the tests' sidecar, with no gateway before it. */
import { writeFile } from "node:fs/promises";
import { join } from "node:path";
import { modelFiles } from "../../services/compression/checkpoint/model-files";
import { range } from "../../services/compression/numbers";
import { Engine } from "../../services/compression/serving/engine";
import { Session } from "../../services/compression/tensor/session";
import { digestOfFile } from "../../services/platform/digest";
import { newFolder } from "./fixtures";
import { inSession, shortfall, sidecar } from "./sidecar";
import { collect } from "./values";

const GREEDY = {
  temperature: 0,
  topP: 1,
  presencePenalty: 0,
  frequencyPenalty: 0,
  // The tiny models end a text with 0 or 7.
  biases: [
    [0, -100],
    [7, -100],
  ],
  maxTokens: 8,
  stops: [],
  seed: 1,
  echo: false,
};

export async function hashed({ folder, path }) {
  const files = await Promise.all(
    folder.files.map(async (file) => ({
      ...file,
      sha256: await digestOfFile(join(path, file.path)),
    })),
  );
  return { ...folder, files };
}

async function layOut(folder) {
  const target = newFolder();
  for (const { path } of await modelFiles(folder))
    await writeFile(join(target, path), await folder.read(path));
  return target;
}

/** `calls` lists the RPCs made, and `steps` the tokens that each step of the engine gave. */
export async function withEngine(work, limits = {}) {
  const [calls, steps, kernels] = [[], [], []];
  const watched = {
    stream: sidecar.stream.bind(sidecar),
    async call(name, request, options) {
      calls.push(name);
      const response = await sidecar.call(name, request, options);
      if (name === "extend")
        steps.push(response.choices.map(({ outputs }) => outputs[0].values[0]));
      return response;
    },
  };
  const room = { bytes: 1e9, memberBytes: 1e9, lentBytes: 0, ...limits };
  const result = await Session.run(
    watched,
    undefined,
    async (session) => {
      const engine = new Engine(session, layOut, () => room);
      const stream = async (checkpoint, writing, signal = new AbortController().signal) =>
        engine.write(await hashed(checkpoint), { ...GREEDY, ...writing }, signal);
      const pieces = async (...request) => collect(await stream(...request));
      const text = async (...request) =>
        (await pieces(...request)).map((piece) => piece.text).join("");
      /** Only while nothing else runs. */
      async function tokens(...request) {
        steps.length = 0;
        await pieces(...request);
        return steps.flat();
      }
      try {
        return await work({ engine, session, room, calls, steps, stream, pieces, text, tokens });
      } finally {
        engine.models.shrink(0);
      }
    },
    (usage) => kernels.push(...usage.kernels),
  );
  return { result, kernels };
}

/** Alone, each is right. Together, each is the same. Gives how many models were loaded. */
export async function expectServed(members) {
  const requests = members.map((member, at) => [
    member,
    { prompt: range(2 + 4 * at).map((token) => 20 + 3 * token), maxTokens: 12, biases: [] },
  ]);
  const { result } = await withEngine(async ({ tokens, text, calls }) => {
    const [written, alone] = [[], []];
    for (const request of requests) {
      written.push(await tokens(...request));
      alone.push(await text(...request));
    }
    expect(await Promise.all(requests.map((request) => text(...request)))).toEqual(alone);
    return { written, models: calls.filter((name) => name === "openModel").length };
  });
  for (const [at, [member, { prompt }]] of requests.entries())
    expect(
      await inSession((session) => shortfall(session, member, prompt, result.written[at])),
    ).toBeLessThan(2e-3);
  return result.models;
}
