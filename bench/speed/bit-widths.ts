export const bitWidths = null as never;
