/** The largest file of data, before and after it is unpacked. Clients check this before they upload. */
export const MAX_DATA_FILE_BYTES = 4 * 2 ** 30;
