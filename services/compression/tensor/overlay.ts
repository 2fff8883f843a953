import type * as proto from "./generated/sidecar";
import { Probe_Reduction } from "./generated/sidecar";
import { compile } from "./program";
import { Tensor } from "./tensor";

/** One call of a module, as a traced function sees it. */
export interface ModuleCall {
  argument(position: number): Tensor;
  /** Runs the module's own forward pass, with its leading arguments replaced by these. */
  forward(...leading: Tensor[]): Tensor;
}

export interface FinishedCall extends ModuleCall {
  output: Tensor;
  /** Samples x positions; false at padding. */
  mask: Tensor;
}

const call: ModuleCall = {
  argument: (position) => Tensor.input(String(position)),
  forward: (...leading) => new Tensor("forward", leading),
};

/** A change to an open model that lasts for one call. Sites are the family's dotted paths. */
export type Overlay = proto.Overlay;

export const overlay = {
  /** `value` is evaluated each time the weight's module runs, and is not kept. */
  weight(site: string, value: Tensor): Overlay {
    return { site, weight: compile([value]) };
  },

  attribute(site: string, value: number): Overlay {
    return { site, attribute: value };
  },

  forward(site: string, replace: (call: ModuleCall) => Tensor): Overlay {
    return { site, forward: compile([replace(call)]) };
  },

  input(site: string, change: (input: Tensor) => Tensor): Overlay {
    return overlay.forward(site, () => call.forward(change(call.argument(0))));
  },

  output(site: string, change: (output: Tensor) => Tensor): Overlay {
    return overlay.forward(site, () => change(call.forward()));
  },
};

const REDUCTIONS = {
  sum: Probe_Reduction.SUM,
  max: Probe_Reduction.MAX,
  concatenate: Probe_Reduction.CONCATENATE,
};

export type Probe = proto.Probe;

/** Measures something at each call of a module, and combines it over the batches. */
export function probe(
  site: string,
  reduction: keyof typeof REDUCTIONS,
  measure: (call: FinishedCall) => Tensor,
): Probe {
  const measured = measure({ ...call, output: Tensor.input("output"), mask: Tensor.input("mask") });
  return { site, program: compile([measured]), reduction: REDUCTIONS[reduction] };
}
