import type { Database } from "./database";
import { digestOf } from "./digest";
import type { Prisma } from "./generated/client";

/** Results of work, each under the hash of everything that it depends on. */
export class Cache {
  constructor(private readonly database: Database) {}

  /** The value must be JSON. If two workers compute it at once, both go on with the first's. */
  async remember<T>(
    inputs: object,
    compute: () => Promise<T>,
  ): Promise<{ value: T; cached: boolean }> {
    const where = { key: digestOf(inputs) };
    const found = await this.database.cacheEntry.findUnique({ where });
    if (found) return { value: found.value as T, cached: true };

    const value = (await compute()) as Prisma.InputJsonValue;
    await this.database.cacheEntry.createMany({ data: { ...where, value }, skipDuplicates: true });
    const stored = await this.database.cacheEntry.findUniqueOrThrow({ where });
    return { value: stored.value as T, cached: false };
  }
}
