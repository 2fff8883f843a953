export const FAILED_TYPES: Readonly<Partial<Record<string, string>>> = {};
