/** Measures how quickly one gateway answers /healthz while it works on the worst inputs. */
import { Command } from "commander";
import { once } from "node:events";
import { Worker } from "node:worker_threads";
import type { LocalCluster } from "../scripts/cluster/local-cluster";
import { ApiError, fileOf, type NewRecipe, type UploadFile } from "../services/api";
import { table } from "../services/cli/output";
import { range } from "../services/compression/numbers";
import { say } from "../services/platform/say";
import { exitAfter } from "./arguments";
import { manyExperts, manyKeys, swellingGzip, textIn } from "./load/worst-inputs";
import { withCluster } from "./own-cluster";
import { shown } from "./speed/figures";

const TARGET_MS = 100;
const PATIENCE_SECONDS = 15;
const HEADING = ["", "Answer", "Seconds", "/healthz median, ms", "/healthz slowest, ms"];
const TOKENIZER = { model: { type: "BPE", vocab: { a: 0 }, merges: [] } };

/** The probe has its own thread, so that this program's own hashing does not count as the gateway's. */
async function rowOf(url: string, name: string, work: () => Promise<unknown>): Promise<string[]> {
  say(`${name}...`);
  const probe = new Worker(require.resolve("./load/health-probe"), { workerData: url });
  await once(probe, "message");
  const started = performance.now();
  const answer = await work().then(
    () => "accepted",
    (error: unknown) => {
      if ((error as Error).name === "TimeoutError") return "abandoned";
      if (!(error instanceof ApiError)) throw error;
      return `refused, ${error.problem.status}`;
    },
  );
  const seconds = (performance.now() - started) / 1000;
  probe.postMessage("stop");
  const [times] = (await once(probe, "message")) as [number[]];
  await probe.terminate();
  times.sort((a, b) => a - b);
  return [name, answer, ...[seconds, times[times.length >> 1], times[times.length - 1]].map(shown)];
}

async function measure({ client, url, token }: LocalCluster): Promise<void> {
  const stored = async (kind: "model" | "dataset", files: UploadFile[]): Promise<string> =>
    `artifact:${(await client.upload({ kind, files })).id}`;
  const tokenizer = fileOf("tokenizer.json", new Blob([JSON.stringify(TOKENIZER)]));
  const model = await stored("model", [...manyExperts(), tokenizer]);
  const gzip = await stored("dataset", swellingGzip());
  const sources: Record<number, string> = {};
  const plan = (rest: Omit<NewRecipe, "model">) => postPlan(JSON.stringify({ model, ...rest }));
  const auto = (maxBytes: number) => plan({ stages: [{ method: "auto", maxBytes }] });

  async function postPlan(body: string): Promise<void> {
    const signal = AbortSignal.timeout(1000 * PATIENCE_SECONDS);
    const headers = { authorization: `Bearer ${token}` };
    const response = await fetch(`${url}/v1/plans`, { method: "POST", headers, body, signal });
    if (!response.ok) throw new ApiError((await response.json()) as ApiError["problem"]);
  }

  const cases: Record<string, () => Promise<unknown>> = {
    "YAML of 20,000 keys": () => postPlan(manyKeys()),
    "48 layers of 128 experts": () => plan({}),
    "The same with auto, to 1 MB": () => auto(1e6),
    "Four of those at once": () => Promise.all(range(4).map((at) => auto(1e6 + 1 + at))),
    "A gzip that unpacks to 5 GB": () => plan({ data: { evaluation: gzip } }),
  };
  for (const count of [1, 2000]) {
    const files = textIn(count, String(count));
    cases[`Uploading 4 MB in ${count} files`] = async () =>
      (sources[count] = await stored("dataset", files));
    cases[`Planning on those ${count}`] = () => plan({ data: { evaluation: sources[count] } });
  }

  const rows: string[][] = [];
  for (const [name, work] of Object.entries(cases)) rows.push(await rowOf(url, name, work));
  console.log(table([HEADING, ...rows], 2));
  console.log(`\nThe target is an answer within ${TARGET_MS} ms.`);
}

exitAfter(new Command("npm run bench:responsiveness").parse(), withCluster({}, measure));
