/** Exports results for vLLM, and scores one text in both the sidecar and vLLM. */
import { mkdirSync } from "node:fs";
import { join } from "node:path";
import { EXPORTS } from "../../services/compression/exports";
import { scoredTokens, Scorer } from "../../services/compression/inference/scorer";
import { range } from "../../services/compression/numbers";
import { Progress } from "../../services/compression/progress";
import { newFolder } from "./fixtures";
import { need } from "./need";
import { fromRoot, pythonScript } from "./paths";
import { inSession } from "./sidecar";
import { asNewProcess } from "./user";

export const TOKENS = range(24).map((at) => 1 + ((at * at * 31 + at * 7) % 390));

export async function exported(checkpoint, format) {
  const folder = join(newFolder(), format);
  mkdirSync(folder);
  await inSession((session) => EXPORTS[format].write(session, checkpoint, folder, new Progress()));
  return folder;
}

export const evaluatedLogProbabilities = (checkpoint) =>
  inSession(async (session) => {
    // A scorer sums over a sample, so each position is a sample of its own.
    const prefixes = TOKENS.slice(1).map((_, at) => ({
      tokens: Uint32Array.from(TOKENS.slice(0, at + 2)),
      firstScored: at + 1,
    }));
    const own = scoredTokens.logits.crossEntropy(scoredTokens.targets).neg();
    const scorer = await Scorer.open(session, undefined, prefixes);
    const [scores] = await scorer.score(await checkpoint.load(session), [[]], { own });
    return scores.own.sums;
  });

/** Each request has a `folder`, and any other arguments of python/serve_in_vllm.py. */
export async function servedInVllm(requests) {
  const command = [await need("vllmPython"), pythonScript("serve_in_vllm.py")];
  const settings = { PYTHONPATH: fromRoot("integrations/vllm"), PYTHONDONTWRITEBYTECODE: "1" };
  const withTokens = requests.map((request) => ({ tokens: TOKENS, ...request }));
  return asNewProcess(command, withTokens, settings);
}
