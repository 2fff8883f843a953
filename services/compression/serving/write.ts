/** Continues one prompt on a model that is ready. */
import { encodePrompts } from "../data/prompts";
import { textsOf, tokenizerOf } from "../data/tokenizer";
import { checkRequest } from "../inference/generate";
import { Random } from "../random";
import type { HostTensor } from "../tensor/generated/sidecar";
import { compile } from "../tensor/program";
import type { Session } from "../tensor/session";
import type { Piece, ScoredToken, Writing } from "./messages";
import type { Served } from "./model-cache";
import { choiceOf } from "./sampling";
import { TextStream } from "./text-stream";

/** FP32 tells this many uniform draws apart. */
const DRAWS = 2 ** 24;

/** An empty text stands for the start of a document. */
async function tokensOf(
  session: Session,
  served: Served,
  prompt: Writing["prompt"],
): Promise<number[]> {
  if (typeof prompt !== "string") return prompt;
  const { tokens, endOfText } = await encodePrompts(tokenizerOf(session, served.tokenizerPath), [
    prompt,
  ]);
  return tokens[0].length > 0 || endOfText === undefined ? tokens[0] : [endOfText];
}

async function scored(stream: TextStream, outputs: readonly HostTensor[]): Promise<ScoredToken> {
  const [[token], [logProbability], values, others] = outputs.map((output) => output.values);
  const [text, ...texts] = await stream.textsOf([token, ...others]);
  return { text, logProbability, likeliest: texts.map((one, at) => [one, values[at]]) };
}

/** The first piece comes once the request has passed every check. Leaving the loop stops the work. */
export async function* write(
  session: Session,
  served: Served,
  writing: Writing,
): AsyncGenerator<Piece> {
  const { loaded, layout, adapter, tokenizerPath, endTokens } = served;
  const { maxTokens, likeliest } = writing;
  const decode = (sequences: number[][]): Promise<string[]> =>
    textsOf(session, tokenizerPath, sequences);
  const prompt = await tokensOf(session, served, writing.prompt);
  checkRequest(layout, prompt, Math.max(1, maxTokens));
  const given = typeof writing.prompt === "string" ? writing.prompt : (await decode([prompt]))[0];
  const echoed = writing.echo ? given : "";
  if (maxTokens === 0) {
    yield { text: echoed, end: { reason: "length", promptTokens: prompt.length, newTokens: 0 } };
    return;
  }
  const choose = compile(await choiceOf(session, writing, layout.vocabulary, prompt));
  const request = {
    scope: session.scope,
    runner: loaded.runner,
    adapter,
    prompt,
    choose,
  };
  const { handle } = await session.call("openSequence", request);
  yield { text: echoed };

  const random = new Random(writing.seed, "sampling");
  const stream = new TextStream(decode, prompt, writing.stops);
  try {
    for (let count = 1; ; count++) {
      const outputs = await loaded.batcher.next(handle, random.integer(1, DRAWS - 1) / DRAWS);
      const [token] = outputs[0].values;
      const hasEnded = !writing.ignoresEnd && endTokens.includes(token);
      const tokens =
        likeliest === undefined || hasEnded ? undefined : [await scored(stream, outputs)];
      const text = await stream.add(hasEnded ? [] : [token], hasEnded || count === maxTokens);
      const reason = hasEnded || stream.isStopped ? "stop" : "length";
      if (reason === "stop" || count === maxTokens) {
        yield { text, tokens, end: { reason, promptTokens: prompt.length, newTokens: count } };
        return;
      }
      yield { text, tokens };
    }
  } finally {
    loaded.batcher.leave(handle);
  }
}
