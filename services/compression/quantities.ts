/** Quantities as people read them. */

const BYTE_UNITS = ["B", "kB", "MB", "GB", "TB"];

function powerOf(bytes: number): number {
  // What would be rounded to 1000.0 takes the next unit.
  const magnitude = Math.log10(Math.max(bytes, 1) / 0.99995);
  return Math.min(Math.floor(magnitude / 3), BYTE_UNITS.length - 1);
}

export function formatBytes(bytes: number): string {
  const power = powerOf(bytes);
  return `${(bytes / 1000 ** power).toFixed(power === 0 ? 0 : 1)} ${BYTE_UNITS[power]}`;
}

/** Formats a size beside its limit, as "2.99 of 3 MB". Both are rounded down, to keep their order. */
export function formatBytesOf(bytes: number, limit: number): string {
  const power = powerOf(limit);
  const [used, most] = [bytes, limit].map((size) => Math.floor((100 * size) / 1000 ** power) / 100);
  return `${used} of ${most} ${BYTE_UNITS[power]}`;
}

export function formatCount(count: number): string {
  return count.toLocaleString("en-US");
}

export function formatPercent(share: number): string {
  return `${(100 * share).toFixed(1)}%`;
}

/** Formats a duration in its two largest units. */
export function formatDuration(seconds: number): string {
  const whole = Math.max(0, Math.round(seconds));
  if (whole < 60) return `${whole} s`;
  if (whole < 3600) return `${Math.floor(whole / 60)} min ${whole % 60} s`;
  const minutes = Math.round(whole / 60);
  return `${Math.floor(minutes / 60)} h ${minutes % 60} min`;
}

/** Formats the time left coarsely, since it is only an estimate. */
export function formatTimeLeft(seconds: number): string {
  const isMinutes = seconds >= 90 && seconds < 3570;
  return `${isMinutes ? `${Math.round(seconds / 60)} min` : formatDuration(seconds)} left`;
}

/** A whole number as it is, and any other to four digits. */
export function formatFigure(value: number | null): string {
  if (value === null) return "n/a";
  return Number.isInteger(value) ? String(value) : value.toPrecision(4);
}

export function formatFigures(figures: Record<string, number | null>): string[] {
  return Object.entries(figures).map(([name, value]) => `${name} ${formatFigure(value)}`);
}
