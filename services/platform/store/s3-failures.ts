/** Sorts the S3 client's failures into those that waiting may mend, and the rest. */
import { S3Error } from "minio";
import { StoreRefusedError, StoreUnavailableError } from "./errors";
import { NoCredentialsError, type S3Settings } from "./s3-client";

const MISSING = ["NoSuchKey", "NotFound"];
/** The client reports 429 and most of 5xx as plain errors. These pass too, with other statuses. */
const PASSING = [
  "RequestTimeout",
  "IncompleteBody",
  "BadDigest",
  "OperationAborted",
  "ConditionalRequestConflict",
  "NoSuchUpload",
  "TemporaryRedirect",
  "InternalError",
  "SlowDown",
];
const TLS_FAULT = /CERT|^UNABLE_TO_|^ERR_(TLS|SSL)_|^EPROTO$/;

const CHECK_KEYS =
  "Check S3_ACCESS_KEY, S3_SECRET_KEY and S3_BUCKET, and that the key or role may list, read, " +
  "write and delete in the bucket.";
const ADVICE: [code: RegExp, advice: string][] = [
  [/^(AccessDenied|InvalidAccessKeyId|SignatureDoesNotMatch|AllAccessDisabled)$/, CHECK_KEYS],
  [/Token/, "Renew S3_SESSION_TOKEN with its keys, or unset all three to use a role."],
  [/TimeTooSkewed/, "Set this machine's clock."],
  [/Quota|StorageFull|InsufficientStorage/, "Make room in the bucket, or raise its quota."],
  [/EntityTooLarge/, "The file is larger than the server takes."],
];
const CHECK_PLACE = "Check S3_ENDPOINT, S3_BUCKET, S3_REGION and S3_ADDRESSING.";

export function isMissing(error: unknown): boolean {
  return error instanceof S3Error && MISSING.includes(error.code ?? "");
}

/** The bucket's region, if the failure names it. An answer to HEAD has it only in a header. */
export function regionIn(error: unknown): string | undefined {
  const { region, amzBucketRegion } = error as { region?: string; amzBucketRegion?: string };
  return amzBucketRegion || region || undefined;
}

function adviceOn(error: S3Error, usedRegion: string | undefined): string {
  const region = regionIn(error);
  if (region && (region !== usedRegion || /Permanent/.test(error.code ?? ""))) {
    return `The bucket is in ${region}. Set S3_REGION to that, and S3_ENDPOINT to that region's address.`;
  }
  return ADVICE.find(([code]) => code.test(error.code ?? ""))?.[1] ?? CHECK_PLACE;
}

export function explain(error: unknown, settings: S3Settings, usedRegion?: string): Error {
  const place = `The S3 server at ${settings.S3_ENDPOINT.origin}`;
  // The client wraps what its credentials provider throws.
  const source = (error as Error).cause;
  if (source instanceof NoCredentialsError) {
    return new StoreRefusedError(
      `${place} needs credentials (${source.message}). Set S3_ACCESS_KEY and S3_SECRET_KEY, or ` +
        "give this process an AWS role or profile.",
    );
  }
  const { code, message } = error as NodeJS.ErrnoException;
  // A failure inside a 200, which S3 says to retry, is the only one with no code at all.
  if (error instanceof S3Error && code !== undefined && !PASSING.includes(code)) {
    const cause = [code, message].filter(Boolean).join(": ") || "with no reason";
    return new StoreRefusedError(`${place} refused (${cause}). ${adviceOn(error, usedRegion)}`);
  }
  if (TLS_FAULT.test(code ?? "")) {
    return new StoreRefusedError(
      `${place} has no TLS that this machine trusts (${message.trim()}). Check S3_ENDPOINT, or ` +
        "name its CA's file in NODE_EXTRA_CA_CERTS.",
    );
  }
  const cause = message.replace(/^Request failed after .*: (\d+)$/, "HTTP $1");
  return new StoreUnavailableError(`${place} is unavailable (${cause || code}).`);
}
