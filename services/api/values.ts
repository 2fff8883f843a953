/** The values that the API's fields take. The dashboard imports these without the schemas. */

export const JOB_STATUSES = ["queued", "running", "succeeded", "failed", "cancelled"] as const;

export const ARTIFACT_KINDS = [
  "checkpoint",
  "intermediate",
  "export",
  "model",
  "dataset",
  "mask",
  "adapter",
  "residual-blocks",
  "delta-stack",
  "member-profile",
] as const;

export const ROLES = ["read", "submit", "admin"] as const;

export const MAX_PRIORITY = 100;

export const MAX_FILES = 4096;
export const MAX_PATH_CHARACTERS = 255;
/** One request takes up to so many small files, of so many bytes in all. */
export const BATCH = { files: 256, bytes: 4 * 2 ** 20 };
