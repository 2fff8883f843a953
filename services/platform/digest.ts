import { createHash } from "node:crypto";
import { createReadStream } from "node:fs";
import stringify from "safe-stable-stringify";

/** The SHA-256 of a JSON value, whatever the order of its keys. */
export function digestOf(value: object): string {
  return createHash("sha256").update(stringify(value)).digest("hex");
}

export async function digestOfFile(path: string): Promise<string> {
  const hash = createHash("sha256");
  const chunks = createReadStream(path, { highWaterMark: 2 ** 20 }) as AsyncIterable<Buffer>;
  for await (const chunk of chunks) hash.update(chunk);
  return hash.digest("hex");
}
