/** A thread that asks /healthz until it is told to stop, and then gives each answer's time. */
import { setTimeout as sleep } from "node:timers/promises";
import { type MessagePort, parentPort, workerData } from "node:worker_threads";

const PAUSE_MS = 10;

async function probe(parent: MessagePort, url: string): Promise<void> {
  const ask = async () => (await fetch(`${url}/healthz`)).text();
  const stopping = new AbortController();
  parent.once("message", () => stopping.abort());
  await ask();
  parent.postMessage("ready");

  const times: number[] = [];
  do {
    const started = performance.now();
    await ask();
    times.push(performance.now() - started);
    await sleep(PAUSE_MS);
  } while (!stopping.signal.aborted);
  parent.postMessage(times);
}

void probe(parentPort as MessagePort, workerData as string);
