import { totalmem } from "node:os";

/** A GPU's memory, or else this machine's. It is rounded down, so that like machines share a queue. */
export function deviceMemory(gpuBytes = 0): number {
  const bytes = gpuBytes || Math.min(totalmem(), process.constrainedMemory() || Infinity);
  return Math.floor(bytes / 1e8) * 1e8;
}
