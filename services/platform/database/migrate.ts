import { createHash, randomUUID } from "node:crypto";
import { readdir, readFile } from "node:fs/promises";
import { join } from "node:path";
import pg from "pg";
import { PACKAGE_ROOT } from "../package-root";
import { SettingError } from "../settings";
import { isDatabaseOutage } from "./errors";
import { withLibpqTls } from "./url";

const MIGRATIONS = join(PACKAGE_ROOT, "prisma/migrations");
const MIGRATION_LOCK = 0x45535041;
export const TRANSACTION_MS = 30_000;

/**
 * A process that is paused or cut off cannot end its transaction, so Postgres must free its locks.
 * The limit is the transaction's own, since a pooler gives each transaction another session.
 */
export function limitSilence(afterMs: number): string {
  return `SET LOCAL idle_in_transaction_session_timeout = ${afterMs}`;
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

/** Tables and views, apart from those of Postgres, its extensions and Prisma. */
const LIST_TABLES = `
  SELECT class.oid::regclass::text AS name FROM pg_class class
  JOIN pg_namespace space ON space.oid = class.relnamespace
  WHERE relkind IN ('r', 'p', 'v', 'm', 'f') AND relname <> '_prisma_migrations'
    AND nspname !~ '^pg_' AND nspname <> 'information_schema'
    AND NOT EXISTS (
      SELECT FROM pg_depend
      WHERE classid = 'pg_class'::regclass AND objid = class.oid AND deptype = 'e')
  ORDER BY 1`;
/** Every release's database has these. */
const OWN_TABLES = ['"Job"', '"JobEvent"', '"Artifact"', '"ArtifactFile"'];
const SHOWN_TABLES = 3;

async function refuseForeign(client: pg.Client): Promise<void> {
  const tables = (await client.query<{ name: string }>(LIST_TABLES)).rows.map(({ name }) => name);
  if (tables.length === 0 || OWN_TABLES.every((name) => tables.includes(name))) return;
  throw new SettingError(
    `The database "${client.database}" in DATABASE_URL holds another program's tables, such as ` +
      `${tables.slice(0, SHOWN_TABLES).join(", ")}. Nothing was changed. Give Espalier an empty ` +
      "database, or unset DATABASE_URL to use the embedded one.",
  );
}

async function connect(url: string): Promise<pg.Client> {
  try {
    const connectionString = withLibpqTls(url);
    const client = new pg.Client({ connectionString, connectionTimeoutMillis: TRANSACTION_MS });
    // A broken connection fails the query that is under way as well.
    client.on("error", () => {});
    await client.connect();
    return client;
  } catch (cause) {
    const { message, code } = cause as NodeJS.ErrnoException;
    const Failure = isDatabaseOutage(cause) ? Error : SettingError;
    throw new Failure(`Cannot connect to Postgres (${message || code}). Check DATABASE_URL.`);
  }
}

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

/** Migrates in one transaction, one process at a time. Prisma's migrator needs a downloaded engine. */
export async function migrate(url: string): Promise<void> {
  const client = await connect(url);
  try {
    await client.query("BEGIN");
    await client.query(limitSilence(TRANSACTION_MS));
    await client.query("SELECT pg_advisory_xact_lock($1)", [MIGRATION_LOCK]);
    await refuseForeign(client);
    await applyMissing(client);
    await client.query("COMMIT");
  } finally {
    await client.end();
  }
}
