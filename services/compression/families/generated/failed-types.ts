// Written by `npm run model-types`, from its sweep. Do not edit.
export const FAILED_TYPES: Readonly<Partial<Record<string, string>>> = {
  "nanochat": "loading after round-to-nearest quantization fails on a tiny model of this type",
  "olmo": "loading after round-to-nearest quantization fails on a tiny model of this type",
  "reformer": "the model does more between its blocks than hand each one's output to the next, so Espalier cannot run it a block at a time",
  "rwkv": "the model does more between its blocks than hand each one's output to the next, so Espalier cannot run it a block at a time"
};
