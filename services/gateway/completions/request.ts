/** Turns a request in OpenAI's format into one for each of its choices. */
import { randomInt } from "node:crypto";
import { whyWithheld } from "../../api/acceptance";
import { MAX_CHOICES, type NewCompletion } from "../../api/completion-schemas";
import { modelFiles } from "../../compression/checkpoint/model-files";
import { inField, InputError } from "../../compression/errors";
import { range } from "../../compression/numbers";
import { seedFor } from "../../compression/random";
import type { ServingRequest, Writing } from "../../compression/serving/messages";
import { requireKind } from "../../compression/sources/open";
import { AUTO, BASE } from "../../compression/stacks/manifest";
import type { Artifact, ArtifactFile } from "../../platform/artifacts";
import type { Project } from "../../platform/platform";
import { findModel } from "../model-names";
import type { RunTask } from "../planning/planner";
import { HttpError } from "../problems";
import { manifestOf, memberOf, selectorOf, STACK_KIND } from "../stacks";

const DEFAULT_TOKENS = 16;

type Prompt = Writing["prompt"];

export interface Choice {
  /** The model, as the answer names it. */
  model: string;
  request: ServingRequest;
}

const isTokens = (value: unknown): value is number[] =>
  Array.isArray(value) && value.length > 0 && value.every(Number.isInteger);

function promptsOf({ prompt }: NewCompletion): Prompt[] {
  const given: unknown[] = Array.isArray(prompt) && !isTokens(prompt) ? prompt : [prompt ?? ""];
  if (given.length > 0 && given.every((one) => typeof one === "string" || isTokens(one)))
    return given;
  throw new InputError("Give a text or its tokens, or a list of either.", "prompt");
}

function refuseUnsupported(body: NewCompletion, choices: number): void {
  if (choices > MAX_CHOICES)
    throw new InputError(
      `The prompts times n are ${choices}, and the limit is ${MAX_CHOICES}. Send fewer.`,
      "n",
    );
  if (body.suffix)
    throw new InputError("Text cannot be filled in before a suffix. Leave it out.", "suffix");
  if (body.best_of && body.best_of !== (body.n ?? 1))
    throw new InputError("Every choice is returned. Leave this out, and raise n.", "best_of");
  if (body.echo && typeof body.logprobs === "number")
    throw new InputError(
      "A prompt's own tokens are not scored. Leave out echo or logprobs.",
      "echo",
    );
}

async function missing(project: Project, name: string): Promise<HttpError> {
  const stack = await project.artifacts.find(name.split(":")[0]);
  if (stack?.kind !== STACK_KIND)
    return new HttpError(404, `There is no model ${name}. GET /v1/models lists them.`, "model");
  const names = (await manifestOf(project, stack)).members.map((member) => member.name);
  return new HttpError(
    404,
    `There is no model ${name}. The stack has: ${[...names, BASE, AUTO].join(", ")}.`,
    "model",
  );
}

/** Gives the function that says which checkpoint a prompt goes to. A stack's own id is its base. */
async function chooserFor(
  project: Project,
  name: string,
  run: RunTask,
): Promise<(prompt: Prompt) => Promise<Artifact | undefined>> {
  const isAuto = name.endsWith(`:${AUTO}`);
  const artifact = await inField("model", () =>
    findModel(project, isAuto ? name.slice(0, -AUTO.length - 1) : name, run),
  );
  if (!artifact || (isAuto && artifact.kind !== STACK_KIND)) throw await missing(project, name);
  const withheld = whyWithheld(artifact);
  if (withheld) throw new InputError(withheld, "model");
  if (artifact.kind !== STACK_KIND) return () => Promise.resolve(artifact);
  if (!isAuto) return () => memberOf(project, artifact, BASE);
  const selector = await selectorOf(project, artifact);
  return (prompt) => {
    if (typeof prompt !== "string")
      throw new InputError("Member selection reads text. Send that, or name a member.", "prompt");
    return memberOf(project, artifact, selector.select(prompt));
  };
}

export async function choicesOf(
  project: Project,
  body: NewCompletion,
  run: RunTask,
): Promise<Choice[]> {
  const [prompts, count] = [promptsOf(body), body.n ?? 1];
  refuseUnsupported(body, prompts.length * count);
  const choose = await chooserFor(project, body.model, run);
  const settings = {
    maxTokens: body.max_tokens ?? DEFAULT_TOKENS,
    temperature: body.temperature ?? 1,
    topP: body.top_p ?? 1,
    topK: body.top_k ?? undefined,
    minP: body.min_p ?? undefined,
    repetitionPenalty: body.repetition_penalty ?? undefined,
    ignoresEnd: body.ignore_eos ?? undefined,
    presencePenalty: body.presence_penalty ?? 0,
    frequencyPenalty: body.frequency_penalty ?? 0,
    biases: Object.entries(body.logit_bias ?? {}).map(([token, bias]): [number, number] => [
      Number(token),
      bias,
    ]),
    likeliest: body.logprobs ?? undefined,
    stops: [body.stop ?? []].flat().filter(Boolean),
    echo: body.echo ?? false,
  };

  const choices: Choice[] = [];
  for (const prompt of prompts) {
    const artifact = await choose(prompt);
    const files = await inField("model", () =>
      modelFiles(project.artifacts.folder(requireKind(body.model, artifact, "model"))),
    );
    const model = body.model.endsWith(`:${AUTO}`) ? (artifact?.id ?? "") : body.model;
    // A prompt gets the same draws wherever it stands in the request.
    const seed = body.seed ?? randomInt(2 ** 32);
    for (const number of range(count)) {
      const request = {
        ...settings,
        files: files as ArtifactFile[],
        prompt,
        seed: seedFor(seed, `choice ${number}`),
      };
      choices.push({ model, request });
    }
  }
  return choices;
}
