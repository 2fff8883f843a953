/** How a command reaches a gateway. */
import { readFile } from "node:fs/promises";
import { join } from "node:path";
import { poll } from "../platform/retry";
import { Client } from "../api";
import { adminToken, homeFolder, openHome } from "../platform/home";
import { tryLock } from "../platform/lock";
import { ownGatewayAt } from "../platform/own-gateway";
import { say } from "../platform/say";
import { setting, SettingError } from "../platform/settings";
import { answersOk, EmbeddedPlatform } from "./embedded/platform";
import { interruption, unlessAborted } from "./interruption";

export interface Connection {
  client: Client;
  /** Whether the platform is embedded in this command, and ends with it. */
  isEmbedded: boolean;
  /** Aborts when the user interrupts. */
  signal: AbortSignal;
}

/** An embedded platform holds this for as long as it runs. */
export const homeLock = (home: string): string => join(home, "espalier-home.lock");
/** Where `up` leaves its URL, for other commands with the same home. */
export const addressFile = (home: string): string => join(home, "url");

function findOrStart(workers: number, signal: AbortSignal): Promise<string | EmbeddedPlatform> {
  const home = openHome();
  let hasSaid = false;
  return poll<string | EmbeddedPlatform>(async () => {
    const unlock = await tryLock(homeLock(home));
    const options = { port: 0, workers, detached: true, signal };
    if (unlock) return EmbeddedPlatform.start(home, unlock, options);
    const url = await readFile(addressFile(home), "utf8").catch(() => "");
    // An `up` that was killed leaves its address behind, and another server may listen there now.
    if ((await ownGatewayAt(home, url)) && (await answersOk(`${url}/healthz`))) return url;
    if (!hasSaid) say(`Waiting for another command to finish with ${home}...`);
    hasSaid = true;
    return undefined;
  }, signal);
}

/** Without ESPALIER_TOKEN, only a gateway that runs from this home can be reached. */
export async function clientOf(url: string): Promise<Client> {
  const given = setting("ESPALIER_TOKEN");
  if (given) return new Client(url, given);
  const own = await ownGatewayAt(homeFolder(), url);
  if (own) return new Client(own, adminToken());
  throw new SettingError(
    `Set ESPALIER_TOKEN to a key of the gateway at ${url}. The key in ${homeFolder()} is sent ` +
      "only to a gateway that runs from that home.",
  );
}

/** Uses ESPALIER_URL, or else the home's running `up`, or else embeds a platform for `work`. */
export async function withGateway<T>(
  { workers }: { workers: number },
  work: (connection: Connection) => Promise<T>,
): Promise<T> {
  const signal = interruption();
  const target = setting("ESPALIER_URL") ?? (await findOrStart(workers, signal));
  if (typeof target === "string") {
    return work({ client: await clientOf(target), isEmbedded: false, signal });
  }
  try {
    return await work({ client: new Client(target.url, adminToken()), isEmbedded: true, signal });
  } finally {
    await target.stop();
  }
}

/** Connects a command that runs no job, and has nothing to put right if it is interrupted. */
export function withClient<T>(
  work: (client: Client, signal: AbortSignal) => Promise<T>,
  whenInterrupted?: string,
): Promise<T> {
  return withGateway({ workers: 0 }, ({ client, signal }) =>
    unlessAborted(work(client, signal), signal, whenInterrupted),
  );
}
