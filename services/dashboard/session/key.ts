import { Client, type ClientOptions } from "../../api";
import { isUnauthorized } from "../data/query-client";
import { Stored } from "./stored";

export const storedKey = new Stored("espalier.key");
/** Why the sign-in page is shown, if the user did not ask for it. */
export const signOutReason = new Stored("espalier.sign-out", "sessionStorage");
/** Why a sign-in link was not taken, while the earlier key stays in use. */
export const refusedLink = new Stored("espalier.refused-link", "sessionStorage");

export const KEY_REFUSED = "The gateway does not know this key, or it has been revoked.";

export function clientFor(key: string, options: ClientOptions): Client {
  return new Client(new URL(".", location.href).href, key, options);
}

/** Anything else cannot be sent in a header. */
function couldBeKey(text: string): boolean {
  return /^[ -~]+$/.test(text);
}

export async function whyRefused(key: string): Promise<string | undefined> {
  if (!couldBeKey(key)) return "A key has only plain letters, digits and signs.";
  try {
    await clientFor(key, { patienceSeconds: 0 }).identity();
    return undefined;
  } catch (error) {
    return isUnauthorized(error) ? KEY_REFUSED : (error as Error).message;
  }
}

export function signIn(key: string): void {
  refusedLink.set("");
  signOutReason.set("");
  storedKey.set(key);
}

export function signOut(reason = ""): void {
  signOutReason.set(reason);
  storedKey.set("");
}

/** A key that works is given up only for another that does. */
async function switchTo(key: string): Promise<void> {
  const reason = await whyRefused(key);
  if (reason) refusedLink.set(reason);
  else signIn(key);
}

function takeKeyFromAddress(): void {
  const key = /^#key=(.*)$/.exec(location.hash)?.[1];
  if (key === undefined) return;
  // The key leaves the address at once, to stay out of the history and of copied links.
  history.replaceState(null, "", "#/jobs");
  if (storedKey.get()) void switchTo(key);
  else if (couldBeKey(key)) signIn(key);
}

export function acceptSignInLinks(): void {
  takeKeyFromAddress();
  // A link opened in a tab that shows the dashboard loads nothing. This runs before the router.
  addEventListener("popstate", takeKeyFromAddress);
}
