/** The user, a supervisor or a closed terminal asked this process to stop. */
export class InterruptedError extends Error {
  override readonly name = "InterruptedError";
}

/** Aborts on the first request to stop. A second Ctrl-C ends the process at once. */
export function interruption(): AbortSignal {
  const controller = new AbortController();
  const interrupt = (): void => controller.abort(new InterruptedError("Interrupted."));
  process.once("SIGINT", interrupt);
  for (const event of ["SIGTERM", "SIGHUP", "disconnect"]) process.on(event, interrupt);
  // The supervisor may have gone while this process was still loading.
  if (process.send && !process.connected) interrupt();
  return controller.signal;
}

export function untilAborted(signal: AbortSignal): Promise<void> {
  return new Promise((resolve) => {
    if (signal.aborted) resolve();
    signal.addEventListener("abort", () => resolve());
  });
}

/** Stops waiting for `work` when the signal aborts. `outcome` tells the user what became of it. */
export async function unlessAborted<T>(
  work: Promise<T>,
  signal: AbortSignal,
  outcome = "Interrupted.",
): Promise<T> {
  try {
    return await Promise.race([
      work,
      untilAborted(signal).then(() => Promise.reject(signal.reason as Error)),
    ]);
  } catch (error) {
    throw signal.aborted ? new InterruptedError(outcome) : error;
  }
}
