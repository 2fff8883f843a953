/** Measures model switching, member selection and mixed batches, through the gateway. */
import type { Client, NewCompletion } from "../../services/api";
import { DataFile } from "../../services/compression/data/data-file";
import { median, sum } from "../../services/compression/numbers";
import { localFolder } from "../../services/compression/sources/local";
import {
  MemberSelector,
  readProfiles,
  selectionTexts,
} from "../../services/compression/stacks/member-selection";
import type { Domain } from "./fine-tunes";

const NEW_TOKENS = 32;
const PROMPTS_PER_MEMBER = 2;
const PROMPT_CHARACTERS = 160;

const promptsOf = async ({ heldOut }: Domain): Promise<string[]> =>
  selectionTexts(new DataFile(await localFolder(heldOut)));

async function timed<T>(work: () => Promise<T>): Promise<[result: T, milliseconds: number]> {
  const started = performance.now();
  return [await work(), performance.now() - started];
}

async function tokensOf(client: Client, request: NewCompletion): Promise<string[]> {
  const tokens: string[] = [];
  for await (const { choices } of client.complete({ ...request, temperature: 0, logprobs: 0 }))
    tokens.push(...(choices.at(0)?.logprobs?.tokens ?? []));
  return tokens;
}

/** The median time of a request for one token, for each model in turn. */
async function oneTokenEach(client: Client, models: readonly string[]): Promise<number> {
  const times: number[] = [];
  for (const model of models)
    times.push((await timed(() => tokensOf(client, { model, prompt: "Hello", max_tokens: 1 })))[1]);
  return median(times);
}

/** None of the models may have been served since the worker started. */
export async function compareSwitching(
  client: Client,
  base: string,
  wholeModels: string[],
  members: Record<string, string[]>,
): Promise<string[]> {
  await oneTokenEach(client, [base]);
  const line = (name: string, first: number, same: number): string =>
    `${name}: ${first.toFixed(0)} ms for one token, and ${same.toFixed(0)} ms when it has just run`;
  const again = (models: string[]): Promise<number> =>
    oneTokenEach(client, Array<string>(9).fill(models[0]));
  const lines = [
    line(
      "A whole model that is not loaded",
      await oneTokenEach(client, wholeModels),
      await again(wholeModels),
    ),
  ];
  for (const [kind, models] of Object.entries(members)) {
    const [cold, inTurns] = [
      await oneTokenEach(client, models),
      await oneTokenEach(client, [...models, ...models, ...models]),
    ];
    const same = await again(models);
    lines.push(
      line(`One of the ${kind} that is not in the cache`, cold, same),
      line(`One of the ${kind}, after another`, inTurns, same),
    );
  }
  return lines;
}

export async function compareBatches(
  client: Client,
  members: readonly (readonly [model: string, Domain])[],
): Promise<string> {
  const requests: NewCompletion[] = [];
  for (const [model, domain] of members) {
    for (const prompt of (await promptsOf(domain)).slice(0, PROMPTS_PER_MEMBER))
      requests.push({
        model,
        prompt: `${prompt.slice(0, PROMPT_CHARACTERS)}\n`,
        max_tokens: NEW_TOKENS,
      });
  }
  const alone: string[][] = [];
  const [, inTurns] = await timed(async () => {
    for (const request of requests) alone.push(await tokensOf(client, request));
  });
  const [together, atOnce] = await timed(() =>
    Promise.all(requests.map((request) => tokensOf(client, request))),
  );
  const same = together.filter(
    (tokens, at) => JSON.stringify(tokens) === JSON.stringify(alone[at]),
  ).length;
  const count = sum(alone.map((tokens) => tokens.length));
  const pace = (milliseconds: number): string => ((1000 * count) / milliseconds).toFixed(1);
  return `A mixed batch: ${same} of ${requests.length} requests as alone, over ${count} tokens. ${pace(atOnce)} tokens/s together, and ${pace(inTurns)} in turns`;
}

/** `path` holds the pulled profiles of a stack whose members are named after the domains. */
export async function measureRouting(path: string, domains: readonly Domain[]): Promise<string> {
  const names = domains.map(({ name }) => name);
  const router = new MemberSelector(await readProfiles(await localFolder(path), names));
  const shares: string[] = [];
  for (const domain of domains) {
    const prompts = await promptsOf(domain);
    shares.push(
      `${domain.name} ${prompts.filter((prompt) => router.select(prompt) === domain.name).length} of ${prompts.length}`,
    );
  }
  return `Routed rightly: ${shares.join(", ")}`;
}
