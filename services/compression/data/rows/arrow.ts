import { InputError } from "../../errors";
import { plainValue, type Row } from "./row";

/** Reads Arrow's IPC formats, which `save_to_disk` writes. It holds one record batch at a time. */
export async function* arrowRecords(
  chunks: AsyncIterable<Uint8Array>,
  name: string,
): AsyncGenerator<Row> {
  // The library is large, and few jobs need it.
  const { MapRow, RecordBatchReader, StructRow } = await import("apache-arrow");
  const asObject = (value: object): object =>
    value instanceof StructRow || value instanceof MapRow ? value.toJSON() : value;

  // Tells a failure to fetch the file from a fault in it.
  let failure: unknown;
  async function* watched(): AsyncGenerator<Uint8Array> {
    try {
      yield* chunks;
    } catch (error) {
      failure = error;
      throw error;
    }
  }

  let count = 0;
  try {
    for await (const batch of await RecordBatchReader.from(watched())) {
      for (const row of batch)
        yield { place: `${name}, row ${++count}`, value: plainValue(row, asObject) };
    }
  } catch (error) {
    if (failure === undefined) {
      throw new InputError(
        `${name} is not a whole, uncompressed Arrow file (${(error as Error).message}). ` +
          "Save it again with save_to_disk, to_parquet or to_json.",
      );
    }
  }
  if (failure instanceof Error) throw failure;
}
