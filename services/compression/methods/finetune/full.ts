/** Trains every weight that is stored as itself and, of the encoded ones, the parts that are no codes. */
import { withPlainBasesMerged } from "../../formats/adapted-weight";
import type { Checkpoint } from "../../formats/checkpoint";
import { partName, type Layout } from "../../formats/layout";
import type { Content } from "../../formats/storage";
import { product, sum } from "../../numbers";
import { isFloat, type TensorType } from "../../tensor/dtype";
import { overlay } from "../../tensor/overlay";
import { runPure } from "../../tensor/program";
import { Tensor } from "../../tensor/tensor";
import type { Mode } from "./mode";
import type { Settings } from "./options";

/** A part changes by a factor, whose logarithm moves this much faster than a weight does. */
const PART_PACE = 20;

interface Trained {
  weight: string;
  /** Of an encoded weight. */
  part?: string;
  type: TensorType;
}

function trainedIn(layout: Layout, { freezeEmbeddings }: Settings): Trained[] {
  const { embedding, head } = layout.architecture;
  const ofTaps = [...layout.taps].flatMap(([site, { parts }]) =>
    Object.keys(parts).map((part) => partName(site, part)),
  );
  const frozen = new Set([...ofTaps, ...(freezeEmbeddings ? [embedding, head] : [])]);
  const all = [...layout.entries].flatMap(([weight, entry]): Trained[] =>
    entry.encoding
      ? Object.entries(entry.encoding.parts).map(([part, type]) => ({ weight, part, type }))
      : [{ weight, type: entry }],
  );
  return all.filter(({ weight, type }) => isFloat(type.dtype) && !frozen.has(weight));
}

/** Training sees each changed part as the checkpoint will store it. */
function scaled(
  input: Checkpoint,
  { weight, part = "", type }: Trained,
  logarithm: Tensor,
): Tensor {
  const exact = input.parts(weight)[part].cast("F32").mul(logarithm.exp());
  return exact.through((value) => value.cast(type.dtype).cast("F32"));
}

export const full: Mode = {
  plan(input, settings) {
    const layout = withPlainBasesMerged(input);
    const trainedValues = sum(trainedIn(layout, settings).map(({ type }) => product(type.shape)));
    return { layout, trainedValues, warnings: [] };
  },

  open(input, model, settings) {
    const layout = withPlainBasesMerged(input.layout);
    const { embedding, head, tied } = layout.architecture;
    // Files also hold buffers, and weights that the model never runs.
    const inModel = new Set(model.parameterNames);
    const trained = trainedIn(layout, settings).filter(({ weight }) => inModel.has(weight));

    function contentsOf(values: readonly Tensor[]): Map<string, Tensor | Record<string, Tensor>> {
      const contents = new Map<string, Tensor | Record<string, Tensor>>();
      for (const [at, one] of trained.entries()) {
        const { weight, part } = one;
        const parts = contents.get(weight) ?? input.parts(weight);
        contents.set(
          weight,
          part
            ? ({ ...parts, [part]: scaled(input, one, values[at]) } as Record<string, Tensor>)
            : values[at],
        );
      }
      return contents;
    }

    return {
      start: () =>
        trained.map(({ weight, part, type }) =>
          part ? Tensor.zeros(type.shape) : model.parameter(weight).cast("F32"),
        ),
      paces: trained.map(({ part }) => (part ? PART_PACE : 1)),

      overlays: (values) =>
        [...contentsOf(values)].flatMap(([weight, content]) => {
          const decoder = layout.entry(weight).encoding?.decoder;
          const value =
            decoder && !(content instanceof Tensor)
              ? runPure(decoder, content)
              : (content as Tensor);
          const sites = tied && weight === embedding ? [embedding, head] : [weight];
          return sites.map((site) => overlay.weight(site, value));
        }),

      average: (runs) =>
        trained.map((_, at) => Tensor.stack(runs.map((values) => values[at])).mean(0)),
      result: (values) => ({ contents: new Map<string, Content>(contentsOf(values)) }),
    };
  },
};
