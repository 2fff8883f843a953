import type * as proto from "./generated/sidecar";
import { Observer_Reduction } from "./generated/sidecar";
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
  /** The mask is samples x positions, and false at padding. */
  mask: Tensor;
}

const call: ModuleCall = {
  argument: (position) => Tensor.input(String(position)),
  forward: (...leading) => new Tensor("forward", leading),
};

/**
 * An activation hook. Its path names a weight, whose input it changes, or an attention module's
 * `query`, `key` or `value`. At an expert tensor, `experts` says whose each row is.
 */
export type ActivationHook = (values: Tensor, experts: Tensor) => Tensor;

/** A change to an open model that lasts for one call. A path is a dotted module path. */
export type Overlay = proto.Overlay;

export const overlay = {
  /** `value` is evaluated each time the weight's module runs, and is not kept. */
  weight(path: string, value: Tensor): Overlay {
    return { path, weight: compile([value]) };
  },

  attribute(path: string, value: number): Overlay {
    return { path, attribute: value };
  },

  forward(path: string, replace: (call: ModuleCall) => Tensor): Overlay {
    return { path, forward: compile([replace(call)]) };
  },

  activationHook(path: string, change: ActivationHook): Overlay {
    return {
      path,
      activationHook: compile([change(Tensor.input("values"), Tensor.input("experts"))]),
    };
  },

  input(path: string, change: (input: Tensor) => Tensor): Overlay {
    return overlay.forward(path, () => call.forward(change(call.argument(0))));
  },

  output(path: string, change: (output: Tensor) => Tensor): Overlay {
    return overlay.forward(path, () => change(call.forward()));
  },
};

const REDUCTIONS = {
  sum: Observer_Reduction.SUM,
  max: Observer_Reduction.MAX,
  concatenate: Observer_Reduction.CONCATENATE,
  /** Keeps the length of the last axis, and the largest values along it. */
  largest: Observer_Reduction.LARGEST,
};

export type Reduction = keyof typeof REDUCTIONS;
export type Observer = proto.Observer;

/** An observer, which measures something at each call of a module, and combines it over the batches. */
export function observer(
  path: string,
  reduction: Reduction,
  measure: (call: FinishedCall) => Tensor | Tensor[],
): Observer {
  const measured = measure({ ...call, output: Tensor.input("output"), mask: Tensor.input("mask") });
  return {
    path,
    program: compile([measured].flat()),
    reduction: REDUCTIONS[reduction],
    isActivationHook: false,
    isPooled: false,
    takesGradients: false,
    changes: [],
  };
}

/**
 * Measures the rows that a weight multiplies, given with their positions and without padding. An
 * expert tensor is measured for each expert, some of which get no rows, and the results gain an axis
 * of experts. At an attention's `query`, `key` or `value`, a row is all of a token's heads.
 */
export function inputObserver(
  weight: string,
  reduction: Reduction,
  measure: (rows: Tensor, positions: Tensor) => Tensor[],
): Observer {
  const measured = measure(Tensor.input("values").cast("F32"), Tensor.input("positions"));
  return {
    path: weight,
    program: compile(measured),
    reduction: REDUCTIONS[reduction],
    isActivationHook: true,
    isPooled: false,
    takesGradients: false,
    changes: [],
  };
}

/** Makes an observer at an expert tensor run once, on all the experts' rows. */
export function pooled(ofInputs: Observer): Observer {
  return { ...ofInputs, isPooled: true };
}

/** Gives how many rows a weight multiplies and their half Gram matrix, each with an axis of experts. */
export function gramObserver(weight: string): Observer {
  const counts = Tensor.input("counts");
  // The rows stay in the model's dtype, which a GPU multiplies far faster than FP32.
  const halfGrams = Tensor.input("values").halfGrams(counts);
  return pooled(inputObserver(weight, "sum", () => [counts, halfGrams]));
}

/** A module's call, as the backward pass sees it. A module's `output` is its hidden states alone. */
export interface DifferentiatedCall extends FinishedCall {
  /** The gradient of each loss at the output, along a new first axis. */
  gradients: Tensor;
  /** The output of the same call under each of the observer's changes. */
  changed: Tensor[];
}

/** An observer that runs in the backward pass. A change is some overlays inside the module. */
export function gradientObserver(
  path: string,
  reduction: Reduction,
  measure: (call: DifferentiatedCall) => Tensor | Tensor[],
  changes: readonly Overlay[][] = [],
): Observer {
  const gradients = Tensor.input("gradients");
  const changed = changes.map((_, index) => new Tensor("changed", [index]));
  return {
    ...observer(path, reduction, (finished) => measure({ ...finished, gradients, changed })),
    takesGradients: true,
    changes: changes.map((overlays) => ({ overlays })),
  };
}

/** Makes an input observer at an expert tensor see the gradients of its outputs instead. */
export function ofOutputGradients(ofInputs: Observer): Observer {
  return { ...ofInputs, takesGradients: true };
}
