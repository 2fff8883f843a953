// Written by `npm run model-types`, from its sweep. Do not edit.
export const FAILED_TYPES: Readonly<Partial<Record<string, string>>> = {};
