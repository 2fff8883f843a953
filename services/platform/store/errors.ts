import { SettingError } from "../settings";

/** The store did not answer, or not in full. Waiting may help. */
export class StoreUnavailableError extends Error {
  override readonly name = "StoreUnavailableError";
}

/** The store will answer the same until its operator mends something, which the message names. */
export class StoreRefusedError extends SettingError {}

/** A file that should be in the store is missing or damaged. */
export class LostBlobError extends Error {
  override readonly name = "LostBlobError";

  constructor(
    readonly sha256: string,
    state: "missing" | "damaged",
  ) {
    const cause =
      state === "missing"
        ? `The store has lost the file ${sha256}, or has set it aside since it does not match its hash.`
        : `The stored file ${sha256} is damaged: it does not match its hash.`;
    super(`${cause} Upload it again or, if a job made it, submit that job again.`);
  }
}

export class WrongHashError extends Error {
  override readonly name = "WrongHashError";

  constructor(expected: string, found: string) {
    super(`The file's SHA-256 is ${found}, and not ${expected}. Send it again.`);
  }
}

/** The disk, a quota, or a limit on one file's size. */
export function isOutOfSpace(error: unknown): boolean {
  return ["ENOSPC", "EDQUOT", "EFBIG"].includes((error as NodeJS.ErrnoException).code ?? "");
}
