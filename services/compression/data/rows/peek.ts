/** Passes a stream's first item to `choose`, with the whole stream, and yields what that makes of it. */
export async function* byFirst<T, U>(
  items: AsyncGenerator<T>,
  choose: (first: T, whole: AsyncGenerator<T>) => AsyncIterable<U>,
): AsyncGenerator<U> {
  const first = await items.next();
  if (first.done) return;
  const head = first.value;
  async function* whole(): AsyncGenerator<T> {
    yield head;
    yield* items;
  }
  try {
    yield* choose(head, whole());
  } finally {
    await items.return(undefined);
  }
}
