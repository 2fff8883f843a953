import type { Checkpoint } from "../../formats/checkpoint";
import type { Layout } from "../../formats/layout";
import type { Content } from "../../formats/storage";
import type { Model } from "../../tensor/model";
import type { Overlay } from "../../tensor/overlay";
import type { Tensor } from "../../tensor/tensor";
import type { SideArtifact } from "../method";
import type { Settings } from "./options";

/** What one way of tuning trains. Its values are one list of tensors, always in the same order. */
export interface Tunable {
  start(seed: number): Tensor[];
  /** For each value, its learning rate over the stage's. */
  paces: number[];
  overlays(values: readonly Tensor[]): Overlay[];
  average(runs: readonly (readonly Tensor[])[]): Tensor[];
  result(values: readonly Tensor[]): { contents: Map<string, Content>; artifacts?: SideArtifact[] };
}

export interface Mode {
  plan(
    input: Layout,
    settings: Settings,
  ): { layout: Layout; trainedValues: number; warnings: string[] };
  open(input: Checkpoint, model: Model, settings: Settings): Tunable;
}
