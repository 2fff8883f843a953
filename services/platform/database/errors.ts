const OUTAGE_CODES = [
  // Prisma's codes for a lost connection or transaction, and for a server with no connection free.
  /^(P100[128]|P1017|P202[48]|P2037)$/,
  /^(ECONNREFUSED|ECONNRESET|EPIPE|ETIMEDOUT|EHOSTUNREACH|ENETUNREACH|EAI_AGAIN)$/,
  // Postgres's codes for the same, and for a server that a failover has made read-only.
  /^(08\w{3}|25P03|57P0[1235]|53300|25006)$/,
];
const OUTAGE_MESSAGES =
  /Can't reach database|closed the connection|Connection terminated|terminating connection|not queryable|timeout exceeded when trying to connect|database system is/;
const DISK_FULL = "53100";

interface QueryError {
  code?: string;
  cause?: { originalCode?: string };
  meta?: { driverAdapterError?: QueryError };
}

/** Prisma keeps Postgres's code in the adapter's error, which it may wrap in one of its own. */
function codesOf({ code, cause, meta }: QueryError): string[] {
  const wrapped = meta?.driverAdapterError ? codesOf(meta.driverAdapterError) : [];
  return [code ?? "", cause?.originalCode ?? "", ...wrapped];
}

/** Whether a query failed because Postgres cannot serve it now, and not because of what it asked. */
export function isDatabaseOutage(error: unknown): boolean {
  const isOutage = (code: string): boolean => OUTAGE_CODES.some((codes) => codes.test(code));
  return (
    codesOf(error as QueryError).some(isOutage) || OUTAGE_MESSAGES.test((error as Error).message)
  );
}

export function isDatabaseFull(error: unknown): boolean {
  return codesOf(error as QueryError).includes(DISK_FULL);
}

/** Whether a write named a row that does not exist, or no longer does. */
export function isMissingReference(error: unknown): boolean {
  return (error as { code?: string }).code === "P2003";
}
