export function sum(values: Iterable<number>): number {
  let total = 0;
  for (const value of values) total += value;
  return total;
}

export function product(values: readonly number[]): number {
  return values.reduce((total, value) => total * value, 1);
}

export function mean(values: readonly number[]): number {
  return sum(values) / values.length;
}

export function median(values: readonly number[]): number {
  const sorted = values.toSorted((a, b) => a - b);
  const middle = (sorted.length - 1) / 2;
  return (sorted[Math.floor(middle)] + sorted[Math.ceil(middle)]) / 2;
}

export function clamp(value: number, low: number, high: number): number {
  return Math.min(Math.max(value, low), high);
}

/** Returns the largest size, or 0 if there are no items. */
export function largest<T>(items: Iterable<T>, size: (item: T) => number): number {
  return [...items].reduce((most, item) => Math.max(most, size(item)), 0);
}

/** 0, 1, ..., count - 1. */
export function range(count: number): number[] {
  return Array.from({ length: count }, (_, index) => index);
}

/** The position of the largest value; of equal ones, the first. */
export function argMax(values: readonly number[]): number {
  return values.reduce((best, value, index) => (value > values[best] ? index : best), 0);
}

/** Consecutive runs of this length. The last may be shorter. */
export function chunksOf<T>(items: readonly T[], length: number): T[][] {
  return range(Math.ceil(items.length / length)).map((at) =>
    items.slice(at * length, (at + 1) * length),
  );
}

/** The greatest common divisor, which is 0 for no numbers. */
export function commonDivisor(numbers: readonly number[]): number {
  const ofTwo = (a: number, b: number): number => (b === 0 ? a : ofTwo(b, a % b));
  return numbers.reduce(ofTwo, 0);
}
