import { PrismaPg } from "@prisma/adapter-pg";
import type pg from "pg";
import { PrismaClient, type Prisma } from "../generated/client";
import { limitSilence, migrate, TRANSACTION_MS } from "./migrate";
import { withLibpqTls } from "./url";

export type Database = PrismaClient;
export type Transaction = Prisma.TransactionClient;

/** After a failover, connections to the old primary are replaced within this time. */
const CONNECTION_SECONDS = 60;

/** Begins each transaction by limiting how long it may be silent. */
class LimitedAdapter extends PrismaPg {
  constructor(
    settings: pg.PoolConfig,
    private readonly silenceMs: number,
  ) {
    super(settings);
  }

  override async connect(): ReturnType<PrismaPg["connect"]> {
    const adapter = await super.connect();
    const begin = adapter.startTransaction.bind(adapter);
    const limit = { sql: limitSilence(this.silenceMs), args: [], argTypes: [] };
    adapter.startTransaction = async (isolation) => {
      const transaction = await begin(isolation);
      try {
        await transaction.executeRaw(limit);
      } catch (error) {
        // Prisma never gets this transaction, so its connection is given back here.
        await transaction.executeRaw({ ...limit, sql: "ROLLBACK" }).catch(() => {});
        await transaction.rollback();
        throw error;
      }
      return transaction;
    };
    return adapter;
  }
}

export async function openDatabase(url: string, transactionMs = TRANSACTION_MS): Promise<Database> {
  await migrate(url);
  const pool = {
    connectionString: withLibpqTls(url),
    connectionTimeoutMillis: 5000,
    maxLifetimeSeconds: CONNECTION_SECONDS,
  };
  return new PrismaClient({
    adapter: new LimitedAdapter(pool, transactionMs),
    transactionOptions: { maxWait: 10_000, timeout: transactionMs },
  });
}
