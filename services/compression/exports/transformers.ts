/** Dense weights, for the stock classes. */
import { saveCheckpoint } from "../checkpoint/save-checkpoint";
import { storedBytes } from "../checkpoint/storage";
import { defaultLoadWarnings } from "../evaluate/default-load";
import type { Layout } from "../model/layout";
import type { ExportFormat } from "./format";

/** Encoded weights become FP32, since a code times its scale does not fit in 16 bits. */
function decoded(layout: Layout): Layout {
  return layout.with(
    [...layout.entries].map(([name, { dtype, shape }]) => [name, { dtype, shape }]),
  );
}

export const transformers: ExportFormat = {
  version: 3,
  refusal: () => undefined,
  plan: (layout) => ({ bytes: storedBytes(decoded(layout)), warnings: [] }),

  write(session, checkpoint, target, progress) {
    const layout = decoded(checkpoint.layout);
    const contents = new Map(
      [...layout.entries.keys()].map((name) => [name, checkpoint.rows(name)]),
    );
    return saveCheckpoint(session, checkpoint, { layout, contents }, target, undefined, progress);
  },

  review: (session, { layout }, written) =>
    defaultLoadWarnings(session, layout, written, "the transformers export"),
};
