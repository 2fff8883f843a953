/** The home's admin key goes only to a gateway that runs from that home, and that listens now. */
import { liveRecords, publishRecord } from "./scratch";

const RECORD = "gateway-url";

/** A gateway calls this once the port is its own. */
export function recordGateway(scratch: string, url: string): Promise<void> {
  return publishRecord(scratch, RECORD, new URL(url).origin);
}

/** Gives the address at which the home's own gateway listens, if `url` names that gateway. */
export async function ownGatewayAt(home: string, url: string): Promise<string | undefined> {
  if (!URL.canParse(url)) return undefined;
  const { origin } = new URL(url);
  const spellings = [origin, origin.replace("//localhost:", "//127.0.0.1:")];
  return (await liveRecords(home, RECORD)).find((own) => spellings.includes(own));
}
