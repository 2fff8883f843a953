/** How compressed-tensors describes quantized activations and KV caches, and names their scales. */
import {
  type ActivationFormatName,
  KV_CACHE_FORMAT,
  NVFP4_GROUP,
} from "../../encodings/activations";

export interface InputScheme {
  format: ActivationFormatName;
  /** These are written as they are into the config. */
  fields: object;
  /** A static format's scale is stored under this name, inside the module. */
  scaleName?: string;
}

const [INT8, FP8] = ["int", "float"].map((type) => ({ num_bits: 8, type, symmetric: true }));
const EACH_TOKEN = { strategy: "token", dynamic: true };
const ONE_SCALE = { strategy: "tensor", dynamic: false };

export const INPUT_SCHEMES: readonly InputScheme[] = [
  { format: "int8", fields: { ...INT8, ...EACH_TOKEN } },
  { format: "int8-static", fields: { ...INT8, ...ONE_SCALE }, scaleName: "input_scale" },
  { format: "fp8", fields: { ...FP8, ...EACH_TOKEN } },
  {
    format: "nvfp4",
    fields: {
      ...FP8,
      num_bits: 4,
      strategy: "tensor_group",
      group_size: NVFP4_GROUP,
      dynamic: "local",
      scale_dtype: "torch.float8_e4m3fn",
    },
    scaleName: "input_global_scale",
  },
];

export const KV_CACHE_SCHEME = {
  format: KV_CACHE_FORMAT,
  fields: { ...FP8, ...ONE_SCALE },
  scaleNames: ["k_scale", "v_scale"],
};
