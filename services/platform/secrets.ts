/** Keeps keys, tokens and passwords out of whatever is logged, stored or sent as an error. */
import { setting } from "./settings";

export const KEY_PREFIX = "esp_";

const SECRET_SETTINGS = [
  "ESPALIER_TOKEN",
  "ESPALIER_METRICS_KEY",
  "ESPALIER_SIDECAR_KEY",
  "HF_TOKEN",
  "S3_SECRET_KEY",
  "S3_SESSION_TOKEN",
] as const;
const otherSecrets = new Set<string>();
/** Hiding a shorter secret would garble ordinary words and numbers. */
const LEAST_CHARACTERS = 8;
const PATTERNS = [
  new RegExp(`${KEY_PREFIX}[0-9a-f]{48}`, "g"),
  /\bhf_[A-Za-z0-9]{30,}/g,
  // The password in a URL, and a download link's signature.
  /(?<=:\/\/[^\s/:@"]{0,100}:)[^\s/@"\\]{1,200}(?=@)/g,
  /(?<=signature=)[0-9a-f]+/gi,
];

/** Hides a secret that did not come from the environment. */
export function hideSecret(secret: string): void {
  otherSecrets.add(secret);
}

export function withoutSecrets(text: string): string {
  // Word by word, since a value with a line break in it reaches a log escaped.
  const values = [...SECRET_SETTINGS.map(setting), ...otherSecrets];
  const words = values.flatMap((value) => value?.split(/\s+/) ?? []);
  const secrets = [...words.filter((word) => word.length >= LEAST_CHARACTERS), ...PATTERNS];
  return secrets.reduce<string>((shown, secret) => shown.replaceAll(secret, "[hidden]"), text);
}
