// Written by `npm run model-types`, from its sweep. Do not edit.
export const FAILED_TYPES: Readonly<Partial<Record<string, string>>> = {
  "reformer": "the model does more between its blocks than hand each one's output to the next, so Espalier cannot run it a block at a time",
  "rwkv": "the model does more between its blocks than hand each one's output to the next, so Espalier cannot run it a block at a time"
};
