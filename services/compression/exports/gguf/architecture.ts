import type { ModelConfig } from "../../families/config";
import type { Layout } from "../../model/layout";
import type { Tensor } from "../../tensor/tensor";
import type { Metadata } from "./file";
import type { NAMES_IN_BLOCK } from "./generated/tables";

/** One of llama.cpp's tensors, and the model's that it is made from. */
export interface Mapping {
  name: string;
  from: string;
  /** Selects one half of each expert's rows: the gate or the up projection. */
  half?: 0 | 1;
  /** The number of heads in the rows. For RoPE, llama.cpp wants each head's halves interleaved. */
  ropeHeads?: number;
  /** True for a matrix that llama.cpp reads only in FP32, as it does every vector. */
  isFloat32?: boolean;
  /** True for a matrix of one row that llama.cpp reads as a vector. */
  isVector?: boolean;
  /** Gives a norm's weight as llama.cpp multiplies by it. */
  change?: (values: Tensor) => Tensor;
}

/** The model that is exported, with the config of its language model. */
export interface Exported {
  config: ModelConfig;
  layout: Layout;
}

/** How llama.cpp runs a family. */
export interface GgufArchitecture {
  name: keyof typeof NAMES_IN_BLOCK;
  /** True if llama.cpp cannot tie the LM head to the embeddings. */
  needsHead?: boolean;
  /** This architecture computes the same, and takes a width for each MLP. */
  forUnevenWidths?: GgufArchitecture;
  /** For each field of the config, whether llama.cpp would run the model otherwise. */
  unsupportedFields(model: Exported): Record<string, boolean>;
  /** The keys leave out their prefix, which is the architecture's name. */
  metadata(model: Exported): Metadata;
  /** How a tensor differs from the model's. `role` is its name in llama.cpp, such as `attn_q`. */
  differences?(role: string, model: Exported): Partial<Mapping> | undefined;
  /** Vectors that the model does not store. */
  constants?(model: Exported): Record<string, number[]>;
  warnings?(model: Exported): string[];
}
