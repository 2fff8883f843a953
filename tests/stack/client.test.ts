import { setTimeout as sleep } from "node:timers/promises";
import { setFlagsFromString } from "node:v8";
import { runInNewContext } from "node:vm";
import { sharedClient, submit, tinyRecipe } from "../support/stack";

setFlagsFromString("--expose-gc");
const collectGarbage = runInNewContext("gc");

test("following a job stops on a signal, even after a garbage collection", async () => {
  const endless = { method: "lr-qat", steps: 1_000_000, ranges: "minmax" };
  const { id } = await submit(tinyRecipe("gpt2", [endless]));
  const interruption = new AbortController();

  async function follow() {
    for await (const { figures } of sharedClient.events(id, interruption.signal)) {
      if (figures?.step > 200) return;
      if (figures?.step !== 1) continue;
      await sleep(10);
      collectGarbage();
      interruption.abort(new Error("Interrupted."));
    }
  }

  try {
    await expect(follow()).rejects.toThrow("Interrupted.");
  } finally {
    await sharedClient.cancel(id);
  }
});
