/** Checks what a job saved against the model that it evaluated. */
import { checkSavedFolder } from "../../../compression/checkpoint/check-saved";
import { defaultLoadWarnings } from "../../../compression/evaluate/default-load";
import type { Fingerprint } from "../../../compression/evaluate/fingerprint";
import type { Artifact } from "../../../platform/artifacts";
import type { StepContext } from "../../step-context";
import type { Side } from "./compare";

/** Part of the cache key: raise it when the same model would give other warnings. */
const DEFAULT_LOAD_VERSION = 1;

/** Every stage keeps the text settings and the dtype of the model that the job prepared. */
export async function checkSaved(
  { storage, workspace, outputs }: StepContext,
  saved: Artifact,
): Promise<void> {
  const parent = await storage.artifact(outputs[0].model);
  const { config } = (await workspace.checkpoint(parent)).layout;
  await checkSavedFolder({ folder: storage.folder(parent), config }, storage.folder(saved));
}

export async function warningsOnDefaultLoad(
  context: StepContext,
  { digest, checkpoint: { layout, path } }: Side,
  fingerprint: Fingerprint,
): Promise<string[]> {
  // The evaluation was such a load already, or one would need the library of another quantizer.
  const isInFp32 = (layout.config.dtype ?? layout.config.torch_dtype) === "float32";
  if (isInFp32 || layout.filing.isDecoded || context.isOffloaded) return [];
  const key = { work: "load", version: DEFAULT_LOAD_VERSION, model: digest };
  const { value } = await context.storage.remember(key, () =>
    context.inSession((session) =>
      defaultLoadWarnings(session, layout, { path, fingerprint }, "the result"),
    ),
  );
  return value;
}
