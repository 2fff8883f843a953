import { evoEsap } from "./evo-esap";
import { lrQat } from "./lr-qat";
import type { Method } from "./method";
import { quantize } from "./quantize";

export const METHODS: readonly Method[] = [evoEsap, lrQat, quantize];

export function methodNamed(name: string): Method {
  const method = METHODS.find((candidate) => candidate.name === name);
  if (!method) throw new Error(`This release has no method "${name}".`);
  return method;
}
