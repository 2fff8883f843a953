/** Readies a line of any length for drawing. */

export type Point = [x: number, y: number];

/** At most `limit` points. Each stretch keeps its lowest and highest, so that no spike is lost. */
export function thinned(points: readonly Point[], limit: number): Point[] {
  if (points.length <= limit) return [...points];
  const size = Math.ceil((2 * points.length) / (limit - 2));
  const kept = new Set([0, points.length - 1]);
  for (let start = 0; start < points.length; start += size) {
    let [lowest, highest] = [start, start];
    for (let at = start; at < Math.min(start + size, points.length); at++) {
      if (points[at][1] < points[lowest][1]) lowest = at;
      if (points[at][1] > points[highest][1]) highest = at;
    }
    kept.add(lowest).add(highest);
  }
  return [...kept].sort((a, b) => a - b).map((at) => points[at]);
}

/** The mean of each point and those before it, over a twentieth of the line or so. */
export function smoothed(points: readonly Point[]): Point[] {
  const window = Math.max(5, Math.round(points.length / 20));
  let sum = 0;
  return points.map(([x, y], at) => {
    sum += y - (at >= window ? points[at - window][1] : 0);
    return [x, sum / Math.min(at + 1, window)];
  });
}
