/**
 * Runs in Jest's main process, and sets up each thing when a test file first asks for it with `need`.
 * Installed things serve the whole run. A process serves the files of one Jest worker, so a file has
 * it to itself while it runs.
 */
import { once } from "node:events";
import { cp } from "node:fs/promises";
import { createServer } from "node:http";
import { json } from "node:stream/consumers";
import { modelsFolder, providerSocket } from "../fixtures";
import { chromium, llamaCpp, tinyModels, userPython, vllmPython } from "./installed";
import { forkServer, platform, sidecar } from "./services";

/** The run gets a copy, so that a faulty test cannot spoil the cached models for later runs. */
const models = async () => cp(await tinyModels(), modelsFolder(), { recursive: true });

const INSTALLED = { models, userPython, vllmPython, llamaCpp, chromium };
const SERVICES = { sidecar, platform, forkServer };

/** Gives the function that stops it, with all that it has started. */
export async function startProvider() {
  const installs = new Map();
  const services = new Map();

  async function provide({ name, settings, worker }) {
    if (name in INSTALLED) {
      if (!installs.has(name)) installs.set(name, INSTALLED[name]());
      return installs.get(name);
    }
    const key = JSON.stringify([name, settings, worker]);
    // A process that one file has crashed is replaced for the next.
    const known = services.get(key);
    const start = () => SERVICES[name](settings);
    services.set(key, known?.then((one) => (one.isRunning() ? one : start())) ?? start());
    return (await services.get(key)).details;
  }

  const server = createServer(async (request, response) => {
    const answer = await provide(await json(request)).then(
      (value) => ({ value }),
      (error) => ({ error: error.message }),
    );
    response.end(JSON.stringify(answer));
  });
  await once(server.listen(providerSocket()), "listening");

  return async function stop() {
    server.close().closeAllConnections();
    const started = await Promise.allSettled(services.values());
    await Promise.all(started.map(({ value }) => value?.stop()));
  };
}
