/** Tells Espalier's entries from a user's, in a folder that is not marked as a home. */
import { lstatSync, readdirSync, readFileSync, statSync } from "node:fs";
import { join } from "node:path";
import { SCRATCH_NAME } from "./scratch";
import { KEY_PREFIX } from "./secrets";

const SECRET = /^[0-9a-f]{48}$/;
const BLOB_FOLDER = /^([0-9a-f]{2}|lost\+found)$/;
const NOTHING = /^$/;
const MAX_TEXT_BYTES = 4096;

/** What each of a home's files holds. The user may have put a key in `token`, which is only read. */
const FILES: Record<string, RegExp> = {
  token: /^\S+$/,
  "postgres-password": SECRET,
  "valkey-password": SECRET,
  "dashboard-key": new RegExp(`^${KEY_PREFIX}[0-9a-f]{48}$`),
  url: /^http:\/\/127\.0\.0\.1:\d+$/,
};

/** The names in each of a home's folders. A server's folder is empty until it has a password. */
const FOLDERS: Record<string, RegExp> = {
  scratch: SCRATCH_NAME,
  store: BLOB_FOLDER,
  "disk-cache": BLOB_FOLDER,
  logs: /^(gateway|worker-\d+|postgres|valkey)\.log$/,
  postgres: NOTHING,
  valkey: NOTHING,
};
const SERVERS = ["postgres", "valkey"];

function looksOurs(home: string, name: string): boolean {
  const path = join(home, name);
  const found = statSync(path, { throwIfNoEntry: false });
  if (name in FOLDERS) {
    return !!found?.isDirectory() && readdirSync(path).every((one) => FOLDERS[name].test(one));
  }
  const isText = !!found?.isFile() && found.size <= MAX_TEXT_BYTES;
  return isText && FILES[name].test(readFileSync(path, "utf8").trim());
}

/** The first entry that has a name which a home needs, and that Espalier did not make. */
export function foreignEntry(home: string): string | undefined {
  // A platform that has run here has used these names already, whatever was put into them since.
  const started = SERVERS.filter((server) => looksOurs(home, `${server}-password`));
  const isInUse = (name: string): boolean =>
    SERVERS.includes(name) ? started.includes(name) : started.length > 0;
  return Object.keys({ ...FILES, ...FOLDERS }).find(
    (name) =>
      lstatSync(join(home, name), { throwIfNoEntry: false }) &&
      !isInUse(name) &&
      !looksOurs(home, name),
  );
}
