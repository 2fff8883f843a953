import { PrismaPg } from "@prisma/adapter-pg";
import { createHash, randomUUID } from "node:crypto";
import { readdir, readFile } from "node:fs/promises";
import { join } from "node:path";
import pg from "pg";
import { PrismaClient, type Prisma } from "./generated/client";
import { PACKAGE_ROOT, SettingError } from "./settings";

export type Database = PrismaClient;
export type Transaction = Prisma.TransactionClient;

/** The project of the first admin key. */
export const DEFAULT_PROJECT = "default";

/** What an id is the hash of. The default project's ids do not depend on its name. */
export function inProject(project: string, identity: object): object {
  return project === DEFAULT_PROJECT ? identity : { project, identity };
}

const MIGRATIONS = join(PACKAGE_ROOT, "prisma/migrations");
const MIGRATION_LOCK = 0x45535041;
const TRANSACTION_MS = 30_000;

/** A process that is paused or cut off cannot end its transaction, so Postgres must free its locks. */
function endSilentTransactions(client: pg.ClientBase, afterMs: number): Promise<unknown> {
  return client.query("SELECT set_config('idle_in_transaction_session_timeout', $1, false)", [
    afterMs,
  ]);
}

/** Prisma's own table, so that its CLI agrees about what has been applied. */
const CREATE_HISTORY = `
  CREATE TABLE IF NOT EXISTS _prisma_migrations (
    id VARCHAR(36) PRIMARY KEY,
    checksum VARCHAR(64) NOT NULL,
    finished_at TIMESTAMPTZ,
    migration_name VARCHAR(255) NOT NULL,
    logs TEXT,
    rolled_back_at TIMESTAMPTZ,
    started_at TIMESTAMPTZ NOT NULL DEFAULT now(),
    applied_steps_count INTEGER NOT NULL DEFAULT 0
  )`;
const RECORD_MIGRATION = `
  INSERT INTO _prisma_migrations (id, checksum, migration_name, finished_at, applied_steps_count)
  VALUES ($1, $2, $3, now(), 1)`;

async function applyMissing(client: pg.Client): Promise<void> {
  await client.query(CREATE_HISTORY);
  const history = await client.query<{ migration_name: string }>(
    "SELECT migration_name FROM _prisma_migrations",
  );
  const applied = history.rows.map((row) => row.migration_name);
  const known = (await readdir(MIGRATIONS)).filter((name) => /^\d+_/.test(name)).sort();
  const unknown = applied.find((name) => !known.includes(name));
  if (unknown) {
    throw new SettingError(`A newer release wrote this database (${unknown}). Upgrade Espalier.`);
  }
  for (const name of known.filter((candidate) => !applied.includes(candidate))) {
    const sql = await readFile(join(MIGRATIONS, name, "migration.sql"), "utf8");
    await client.query(sql);
    const checksum = createHash("sha256").update(sql).digest("hex");
    await client.query(RECORD_MIGRATION, [randomUUID(), checksum, name]);
  }
}

/** All or nothing, and one process at a time. Prisma's own migrator needs a downloaded engine. */
export async function migrate(url: string): Promise<void> {
  const client = new pg.Client({ connectionString: url });
  // A broken connection fails the query that is under way as well.
  client.on("error", () => {});
  await client.connect();
  try {
    await endSilentTransactions(client, TRANSACTION_MS);
    await client.query("BEGIN");
    await client.query("SELECT pg_advisory_xact_lock($1)", [MIGRATION_LOCK]);
    await applyMissing(client);
    await client.query("COMMIT");
  } finally {
    await client.end();
  }
}

export async function openDatabase(url: string, transactionMs = TRANSACTION_MS): Promise<Database> {
  await migrate(url);
  const adapter = new PrismaPg({
    connectionString: url,
    connectionTimeoutMillis: 5000,
    // eslint-disable-next-line @typescript-eslint/no-misused-promises -- The pool awaits it, though its types do not say so.
    onConnect: (client) => endSilentTransactions(client, transactionMs),
  });
  return new PrismaClient({
    adapter,
    transactionOptions: { maxWait: 10_000, timeout: transactionMs },
  });
}

/** Prisma's codes for a connection or a transaction that was lost, the system's, and Postgres's. */
const OUTAGE_CODES =
  /^(P100[128]|P1017|P202[48]|ECONNREFUSED|ECONNRESET|EPIPE|25P03|57P0[123]|08\w{3})$/;
const OUTAGE_MESSAGES =
  /Can't reach database|closed the connection|Connection terminated|terminating connection|not queryable|timeout exceeded when trying to connect|database system is/;

/** Whether a query failed because Postgres is away, and not because of what it asked. */
export function isDatabaseOutage(error: unknown): boolean {
  const { code = "", message = "" } = error as NodeJS.ErrnoException;
  return OUTAGE_CODES.test(code) || OUTAGE_MESSAGES.test(message);
}

export interface Page<Item> {
  items: Item[];
  /** The cursor of the next page, or null after the last. */
  next: string | null;
}

export interface PageRequest {
  limit: number;
  cursor?: string;
}

/** Newest first. `find` is given the part of a query that picks the page. */
export async function paginate<Row extends { serial: number }>(
  { limit, cursor }: PageRequest,
  find: (page: {
    where: { serial?: { lt: number } };
    orderBy: { serial: "desc" };
    take: number;
  }) => Promise<Row[]>,
): Promise<Page<Row>> {
  const where = cursor ? { serial: { lt: Number(cursor) } } : {};
  const rows = await find({ where, orderBy: { serial: "desc" }, take: limit + 1 });
  const items = rows.slice(0, limit);
  return { items, next: rows.length > limit ? String(items[limit - 1].serial) : null };
}

/** The rows with the text in their name, in any case, or at the start of their id. */
export function matching(text: string) {
  // Prisma passes these on to LIKE, where they are wildcards.
  const literal = text.replace(/[\\%_]/g, "\\$&");
  const name = { contains: literal, mode: "insensitive" } as const;
  return { OR: [{ name }, { id: { startsWith: literal } }] };
}

/** Ids come from URLs, and Postgres refuses some characters outright. */
export function isId(text: string): boolean {
  return /^\w{1,64}$/.test(text);
}

/** Whether a write named a row that does not exist, or no longer does. */
export function isMissingReference(error: unknown): boolean {
  return (error as { code?: string }).code === "P2003";
}
