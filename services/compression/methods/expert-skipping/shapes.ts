/** Schedules of straight lines through three layers. */
import { range, sum } from "../../numbers";

/** `turn` is a layer, counted from 1. Rounds half up. At the first or the last layer, `atTurn` wins. */
export function scheduleOf(
  [first, atTurn, last, turn]: readonly number[],
  layers: number,
): number[] {
  return range(layers).map((index) => {
    const away = index + 1 - turn;
    if (away === 0) return atTurn;
    const [end, span] = away < 0 ? [first, turn - 1] : [last, layers - turn];
    return Math.round(atTurn + ((end - atTurn) * Math.abs(away)) / span);
  });
}

/** Turning layers are tried at so many depths. */
const TURNS = 7;

/** Every distinct schedule of a shape that runs `total` experts in all. */
export function shapedSchedules(layers: number, topK: number, total: number): number[][] {
  const counts = range(topK).map((count) => count + 1);
  const turns = new Set(
    range(TURNS).map((at) => 1 + Math.round((at * (layers - 1)) / (TURNS - 1))),
  );
  const found = new Map<string, number[]>();
  for (const turn of turns) {
    for (const [first, last] of counts.flatMap((one) => counts.map((other) => [one, other]))) {
      const schedules = counts.map((atTurn) => scheduleOf([first, atTurn, last, turn], layers));
      for (const schedule of schedules)
        if (sum(schedule) === total) found.set(schedule.join(), schedule);
    }
  }
  return [...found.values()];
}
