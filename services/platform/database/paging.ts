export interface Page<Item> {
  items: Item[];
  /** The cursor of the next page, or null after the last. */
  next: string | null;
}

export interface PageRequest {
  limit: number;
  cursor?: string;
}

/** Gives a page of rows, newest first. `find` gets the part of a query that picks the page. */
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

/** Where a page stands in its list. */
export interface PagePlace {
  total: number;
  /** How many rows come before the page. */
  newer: number;
  /** The cursor of the page before, or null if that is the first, which needs none. */
  previous: string | null;
}

/** The queries that `placeOf` needs, each over the same list. */
interface Counting {
  count(where: { serial?: { gte: number } }): Promise<number>;
  findFirst(query: {
    where: { serial: { gte: number } };
    orderBy: { serial: "asc" };
    skip: number;
    select: { serial: true };
  }): Promise<{ serial: number } | null>;
}

export async function placeOf({ limit, cursor }: PageRequest, list: Counting): Promise<PagePlace> {
  if (!cursor) return { total: await list.count({}), newer: 0, previous: null };
  const where = { serial: { gte: Number(cursor) } };
  const [total, newer, before] = await Promise.all([
    list.count({}),
    list.count(where),
    list.findFirst({ where, orderBy: { serial: "asc" }, skip: limit, select: { serial: true } }),
  ]);
  return { total, newer, previous: before && String(before.serial) };
}
