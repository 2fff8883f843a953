/** A slow batch holds the next one up for no longer than this. */
const MAX_WAIT_MS = 50;
const MAX_BATCH = 200;

/**
 * Calls that come while a batch is under way go together in the next. An idle process adds no wait,
 * and a busy one asks the database less often. `run` gives a result for each input, in order.
 */
export function batched<Input, Result>(
  run: (inputs: Input[]) => Promise<Result[]>,
): (input: Input) => Promise<Result> {
  let open: { inputs: Input[]; results: Promise<Result[]> } | undefined;
  let previous: Promise<unknown> = Promise.resolve();

  async function runInTurn(inputs: Input[]): Promise<Result[]> {
    let timer: NodeJS.Timeout | undefined;
    await Promise.race([
      previous,
      new Promise((resolve) => (timer = setTimeout(resolve, MAX_WAIT_MS))),
    ]);
    clearTimeout(timer);
    if (open?.inputs === inputs) open = undefined;
    return run(inputs);
  }

  return async (input) => {
    if (!open || open.inputs.length === MAX_BATCH) {
      const inputs: Input[] = [];
      open = { inputs, results: runInTurn(inputs) };
      previous = open.results.catch(() => {});
    }
    const position = open.inputs.push(input) - 1;
    return (await open.results)[position];
  };
}
