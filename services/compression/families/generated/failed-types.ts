export const FAILED_TYPES = {};
