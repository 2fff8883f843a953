import DataLoader from "dataloader";

/**
 * Joins the calls of one turn of the event loop into one query, so that a busy process asks the
 * database less often. `run` gives a result for each input, in order. If `isFree` is given,
 * calls also gather until its promise resolves.
 */
export function batched<Input, Result>(
  run: (inputs: Input[]) => Promise<Result[]>,
  isFree: () => Promise<unknown> = () => Promise.resolve(),
): DataLoader<Input, Result> {
  const options = {
    cache: false,
    maxBatchSize: 200,
    batchScheduleFn: (send: () => void) => void isFree().then(() => setImmediate(send)),
  };
  return new DataLoader((inputs) => run([...inputs]), options);
}
