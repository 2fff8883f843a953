import { InputError } from "../../errors";
import { readBytes, type Folder, type FolderFile } from "../../sources/folder";
import { compressors, parquetMetadataAsync, parquetReadObjects } from "./parquet-library.bundled";
import { plainValue, type Row } from "./row";

const MAX_GROUP_BYTES = 2 ** 30;

/** Holds one row group at a time. */
export async function* parquetRecords(
  folder: Folder,
  { path, bytes }: FolderFile,
): AsyncGenerator<Row> {
  // Tells a failure to fetch the file from a fault in it.
  let failure: Error | undefined;
  const file = {
    byteLength: bytes,
    async slice(start: number, end = bytes): Promise<ArrayBuffer> {
      if (start < 0 || end <= start || end > bytes) throw new Error("it points outside itself");
      const reading = readBytes(folder, path, { start, end: end - 1 });
      reading.catch((error: Error) => (failure = error));
      return (await reading).buffer;
    },
  };
  function explain(error: Error): never {
    const fault = `${path} is not a whole Parquet file (${error.message}). Download or save it again.`;
    throw failure ?? new InputError(fault);
  }

  const metadata = await parquetMetadataAsync(file).catch(explain);
  let rowStart = 0;
  for (const group of metadata.row_groups) {
    if (group.total_byte_size > MAX_GROUP_BYTES) {
      throw new InputError(
        `${path} has a row group over the limit of 1 GiB. Save it in smaller ones.`,
      );
    }
    const rowEnd = rowStart + Number(group.num_rows);
    const rows = await parquetReadObjects({ file, metadata, compressors, rowStart, rowEnd }).catch(
      explain,
    );
    for (const value of rows)
      yield { place: `${path}, row ${++rowStart}`, value: plainValue(value) };
    rowStart = rowEnd;
  }
}
