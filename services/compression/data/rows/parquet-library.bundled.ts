/** These are ES modules, which Node cannot require before 20.19, so the launcher bundles this file. */
export { parquetMetadataAsync, parquetReadObjects } from "hyparquet";
export { compressors } from "hyparquet-compressors";
