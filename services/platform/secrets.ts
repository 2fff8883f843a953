/** Keeps keys, tokens and passwords out of whatever is logged, stored or sent as an error. */

export const KEY_PREFIX = "esp_";

const SECRET_SETTINGS = ["ESPALIER_TOKEN", "ESPALIER_SIDECAR_KEY", "HF_TOKEN", "S3_SECRET_KEY"];
/** Hiding a shorter one would garble ordinary words and numbers. */
const LEAST_CHARACTERS = 8;
const PATTERNS = [
  new RegExp(`${KEY_PREFIX}[0-9a-f]{48}`, "g"),
  /\bhf_[A-Za-z0-9]{30,}/g,
  // The password in a URL, and a download link's signature.
  /(?<=:\/\/[^\s/:@"]{0,100}:)[^\s/@"\\]{1,200}(?=@)/g,
  /(?<=signature=)[0-9a-f]+/gi,
];

export function withoutSecrets(text: string): string {
  // Word by word, since a value with a line break in it reaches a log escaped.
  const words = SECRET_SETTINGS.flatMap((name) => process.env[name]?.split(/\s+/) ?? []);
  const secrets = [...words.filter((word) => word.length >= LEAST_CHARACTERS), ...PATTERNS];
  return secrets.reduce<string>((shown, secret) => shown.replaceAll(secret, "[hidden]"), text);
}
