/** Takes one tiny model through all that every model type must support. */
import { mkdtemp, writeFile } from "node:fs/promises";
import { join } from "node:path";
import { Checkpoint } from "../../services/compression/checkpoint/checkpoint";
import { modelFiles } from "../../services/compression/checkpoint/model-files";
import { savedRevision } from "../../services/compression/checkpoint/save-checkpoint";
import { verifyWeights } from "../../services/compression/checkpoint/verify-weights";
import { InputError } from "../../services/compression/errors";
import { evaluate } from "../../services/compression/evaluate/evaluate";
import { range } from "../../services/compression/numbers";
import { Progress } from "../../services/compression/progress";
import { Random } from "../../services/compression/random";
import { runAlone } from "../../services/compression/recipe/run-alone";
import { Engine } from "../../services/compression/serving/engine";
import type { Writing } from "../../services/compression/serving/messages";
import type { Folder } from "../../services/compression/sources/folder";
import type { StageSpec } from "../../services/compression/stage/method";
import { Session } from "../../services/compression/tensor/session";
import type { Sidecar } from "../../services/compression/tensor/sidecar";
import { digestOfFile } from "../../services/platform/digest";

/** The ids above these mark images and the like, and 0 ends a text. */
const PLAIN_TOKENS = range(389).map((id) => id + 1);
const random = new Random(1, "samples");
export const SAMPLES = range(4).map(() => range(24).map(() => random.pick(PLAIN_TOKENS)));
export const PROMPT = SAMPLES[0].slice(0, 10);
const samples = SAMPLES.map((tokens) => ({ tokens: Uint32Array.from(tokens), firstScored: 1 }));

const STAGES: Readonly<Record<string, StageSpec>> = {
  "round-to-nearest quantization": { method: "quantize", embeddings: true, head: true },
  GPTQ: { method: "quantize", rounding: "gptq" },
  "lr-qat": { method: "lr-qat", steps: 2, batch: 2, ranges: "minmax", lowMemory: true },
  finetune: { method: "finetune", steps: 2, batch: 2, rank: 2, rate: 0.01 },
};

/** A result, with what Espalier measured of it. */
export interface Tried {
  deed: string;
  folder: string;
  kl: number;
  /** The playground's greedy continuation of the prompt. */
  written: number[];
}

/** A refusal names its own cause, in its first sentence. */
function reasonFor(deed: string, cause: unknown): string {
  if (!(cause instanceof InputError)) return `${deed} fails on a tiny model of this type`;
  const [sentence] = cause.message.split(". ");
  return sentence.replace(/^The /, "the ");
}

/** The error's message completes "The model type is not supported:". */
export class Failure extends Error {
  constructor(deed: string, cause: unknown) {
    super(reasonFor(deed, cause), { cause });
  }
}

function during<T>(deed: string, work: Promise<T>): Promise<T> {
  return work.catch((error: unknown) => Promise.reject(new Failure(deed, error)));
}

async function written(session: Session, result: Checkpoint, scratch: string): Promise<number[]> {
  async function layOut(folder: Folder): Promise<string> {
    const target = await mkdtemp(join(scratch, "served-"));
    for (const { path } of await modelFiles(folder))
      await writeFile(join(target, path), await folder.read(path));
    return target;
  }
  const engine = new Engine(session, layOut, () => ({
    bytes: 1e9,
    memberBytes: 1e9,
    lentBytes: 0,
  }));
  const files = await Promise.all(
    result.folder.files.map(async (file) => ({
      ...file,
      sha256: await digestOfFile(join(result.path, file.path)),
    })),
  );
  const penalties = { presencePenalty: 0, frequencyPenalty: 0 };
  const greedy = { temperature: 0, topP: 1, ...penalties, stops: [], seed: 1, echo: false };
  const writing: Writing = { ...greedy, prompt: PROMPT, maxTokens: 6, biases: [[0, -100]] };
  let text = "";
  const { signal } = new AbortController();
  try {
    for await (const piece of engine.write({ ...result.folder, files }, writing, signal))
      text += piece.text;
  } finally {
    engine.models.shrink(0);
  }
  // The tiny tokenizer spells each token as its id.
  const ids = [...text.matchAll(/t(\d+)/g)].map(([, id]) => Number(id));
  if (ids.length === 0) throw new Error(`It wrote ${JSON.stringify(text)}.`);
  return ids;
}

export async function tryType(sidecar: Sidecar, folder: string, scratch: string): Promise<Tried[]> {
  const inSession = <T>(work: (session: Session) => Promise<T>, isOffloaded = false): Promise<T> =>
    Session.run(sidecar, undefined, work, undefined, { isOffloaded });
  const parent = await during("reading its files", Checkpoint.open(folder));
  await during(
    "checking its forward pass",
    inSession((one) => verifyWeights(one, parent)),
  );

  async function klOf(result: Checkpoint, isOffloaded: boolean): Promise<number> {
    const judging = (one: Session) => evaluate(one, parent, result, samples, new Progress());
    return (await inSession(judging, isOffloaded)).kl;
  }
  async function tryStage(deed: string, spec: StageSpec): Promise<Tried> {
    const result = await inSession(async (session) => {
      const revision = await runAlone(session, parent, spec, { samples, scratch });
      return savedRevision(session, parent, revision, await mkdtemp(join(scratch, "result-")));
    });
    const kl = await klOf(result, false);
    if (!(kl > 0)) throw new Error(`Its KL is ${kl}.`);
    const offloaded = spec.rounding ? await klOf(result, true) : kl;
    if (!(Math.abs(offloaded / kl - 1) < 0.01))
      throw new Error(`KL ${kl} is ${offloaded} when offloaded.`);
    const text = await inSession((session) => written(session, result, scratch));
    return { deed, folder: result.path, kl, written: text };
  }
  const tried: Tried[] = [];
  for (const [deed, spec] of Object.entries(STAGES))
    tried.push(await during(deed, tryStage(deed, spec)));
  return tried;
}
