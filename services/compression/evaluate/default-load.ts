/** Runs a saved folder as `from_pretrained` gives it with no options, which is seldom in FP32. */
import { InputError } from "../errors";
import type { Layout } from "../model/layout";
import { median } from "../numbers";
import type { Session } from "../tensor/session";
import { SidecarFailedError } from "../tensor/sidecar";
import type { Fingerprint } from "./fingerprint";

/** In nats. Rounding to 16 bits moves a typical logit by far less. */
const MOST_SHIFT = 1;

const ADVICE = "Load it with dtype=torch.float32.";

/** How far each next token's logit is under the largest. */
function gapsOf({ topLogits, nextTokenLogits }: Omit<Fingerprint, "tokens">): number[] {
  return topLogits.map((top, at) => top - nextTokenLogits[at]);
}

/** `name` is what the warnings call the folder. An offloaded model cannot be loaded whole. */
export async function defaultLoadWarnings(
  session: Session,
  { architecture, parameters }: Layout,
  { path, fingerprint }: { path: string; fingerprint: Fingerprint },
  name: string,
): Promise<string[]> {
  // transformers builds the model in host memory, at 2 bytes or more for a parameter.
  if (session.isOffloaded || 2 * parameters > (session.settings.hostBytes ?? Infinity)) return [];
  const request = {
    folder: path,
    architecture: architecture.className,
    tokens: fingerprint.tokens,
  };
  try {
    const { dtype, ...logits } = await session.call("runByDefault", request);
    const evaluated = gapsOf(fingerprint);
    const shifts = gapsOf(logits).map((gap, at) => Math.abs(gap - evaluated[at]));
    const loaded = `In its default dtype, ${dtype}, ${name}`;
    if (!shifts.every(Number.isFinite))
      return [`${loaded} gives NaN or infinite logits. ${ADVICE}`];
    return median(shifts) > MOST_SHIFT
      ? [`${loaded} is far from the evaluated model. ${ADVICE}`]
      : [];
  } catch (error) {
    // The model has been evaluated, so a dtype that this device cannot run does not fail the job.
    if (!(error instanceof InputError || error instanceof SidecarFailedError)) throw error;
    return [
      `In its default dtype, ${name} did not run on this worker (${error.message}). ${ADVICE}`,
    ];
  }
}
