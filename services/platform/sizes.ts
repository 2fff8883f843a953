import { totalmem } from "node:os";

/** Sizes are rounded down, so that like machines share a queue. */
function rounded(bytes: number): number {
  return Math.floor(bytes / 1e8) * 1e8;
}

function machineMemory(): number {
  return Math.min(totalmem(), process.constrainedMemory() || Infinity);
}

/** A GPU's memory, or else one rank's share of this machine's. */
export function deviceMemory(gpuBytes = 0, ranks = 1): number {
  return rounded(gpuBytes || machineMemory() / ranks);
}

/** What each of so many GPU workers may keep in host memory. The other half is for files. */
export function hostMemory(workers = 1): number {
  return rounded(machineMemory() / 2 / workers);
}
