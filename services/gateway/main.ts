import { hideSecret } from "../platform/secrets";
import { sweepIntermediates } from "../platform/intermediates";
import { adminToken } from "../platform/home";
import { createLogger } from "../platform/logging";
import { recordGateway } from "../platform/own-gateway";
import { openPlatform } from "../platform/platform";
import { repeat } from "../platform/repeat";
import { buildApp } from "./app";

const SWEEP_MS = 10_000;

/** Starts a gateway, and gives the function that stops it. */
export async function startGateway(host: string, port: number): Promise<() => Promise<void>> {
  const token = adminToken();
  hideSecret(token);
  const platform = await openPlatform(createLogger("gateway"));
  const app = await buildApp(platform, token);
  await recordGateway(platform.scratch, await app.listen({ host, port }));

  const sweeps = {
    store: () => platform.holds.sweep(),
    queues: () => platform.queues.sweep(),
    intermediates: () => sweepIntermediates(platform),
  };
  for (const [name, sweep] of Object.entries(sweeps)) {
    repeat(SWEEP_MS, platform.closed, sweep, (error) =>
      platform.log.warn({ cause: (error as Error).message }, `Could not sweep the ${name}`),
    );
  }

  return async () => {
    await app.close();
    await platform.close();
  };
}
