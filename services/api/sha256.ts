import { createSHA256 } from "hash-wasm";

export interface Hash {
  update(bytes: Uint8Array): unknown;
  digest(encoding: "hex"): string;
}

interface Runtime {
  process?: { getBuiltinModule?(name: "node:crypto"): { createHash(name: string): Hash } };
}

/** Node's own is several times as fast. A browser's cannot take a file piece by piece. */
export async function newSha256(): Promise<Hash> {
  const native = (globalThis as Runtime).process?.getBuiltinModule?.("node:crypto");
  return native?.createHash("sha256") ?? createSHA256();
}
