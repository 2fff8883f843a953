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

/**
 * Changes activations. The site is a weight, whose input it changes, or an attention module's
 * `query`, `key` or `value`. Before a stack of weights, `experts` says whose each row is.
 */
export type Tap = (values: Tensor, experts: Tensor) => Tensor;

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

  tap(site: string, change: Tap): Overlay {
    return { site, tap: compile([change(Tensor.input("values"), Tensor.input("experts"))]) };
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
  /** Keeps the length of the last axis, and the largest values along it. */
  largest: Probe_Reduction.LARGEST,
};

export type Reduction = keyof typeof REDUCTIONS;
export type Probe = proto.Probe;

/** Measures something at each call of a module, and combines it over the batches. */
export function probe(
  site: string,
  reduction: Reduction,
  measure: (call: FinishedCall) => Tensor | Tensor[],
): Probe {
  const measured = measure({ ...call, output: Tensor.input("output"), mask: Tensor.input("mask") });
  return {
    site,
    program: compile([measured].flat()),
    reduction: REDUCTIONS[reduction],
    isTap: false,
    isPooled: false,
  };
}

/**
 * Measures the rows that a weight multiplies, given with their positions and without padding. A
 * stack is measured for each expert, some of which get no rows, and the results are stacked. At an
 * attention's `query`, `key` or `value`, a row is all of a token's heads.
 */
export function inputProbe(
  weight: string,
  reduction: Reduction,
  measure: (rows: Tensor, positions: Tensor) => Tensor[],
): Probe {
  const measured = measure(Tensor.input("values").cast("F32"), Tensor.input("positions"));
  return {
    site: weight,
    program: compile(measured),
    reduction: REDUCTIONS[reduction],
    isTap: true,
    isPooled: false,
  };
}

/** The same probe, run once on the rows of all a stack's experts. */
export function pooled(ofInputs: Probe): Probe {
  return { ...ofInputs, isPooled: true };
}
