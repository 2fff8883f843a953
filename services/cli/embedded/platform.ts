/** The whole platform on this machine: real servers, as children of this process. */
import { mkdir } from "node:fs/promises";
import { join } from "node:path";
import { adminToken } from "../../platform/home";
import { kernelLibrary } from "../../platform/install/kernels";
import { sidecarPython } from "../../platform/install/python";
import type { Unlock } from "../../platform/lock";
import { ownGatewayAt } from "../../platform/own-gateway";
import { PACKAGE_ROOT } from "../../platform/package-root";
import { say } from "../../platform/say";
import { openScratch, type Scratch } from "../../platform/scratch";
import { allSettings } from "../../platform/settings";
import { s3Settings } from "../../platform/store/open-store";
import { freePort, LOOPBACK } from "./ports";
import { embeddedPostgres, type EmbeddedServer } from "./postgres";
import { outsideServers, recordServers } from "./servers";
import { Service, type ServiceSpec } from "./service";
import { embeddedValkey } from "./valkey";
import { workerSettings } from "./worker-settings";

export interface EmbeddedOptions {
  /** 0 takes any free port. */
  port: number;
  /** Default: as many as the GPUs make, and at least one. */
  workers?: number;
  /** Keeps Ctrl-C from the children, for a caller that has something to tell them first. */
  detached: boolean;
  signal: AbortSignal;
}

export async function answersOk(url: string): Promise<boolean> {
  const response = await fetch(url, { signal: AbortSignal.timeout(2000) }).catch(() => undefined);
  await response?.body?.cancel();
  return response?.ok ?? false;
}

export class EmbeddedPlatform {
  url = "";
  /** Each tier needs the tier before it, and so stops first. */
  private readonly tiers: Service[][] = [];
  private readonly servers: EmbeddedServer[] = [];
  private scratch?: Scratch;

  private constructor(
    private readonly home: string,
    private readonly unlock: Unlock,
    private readonly options: EmbeddedOptions,
  ) {}

  /** The caller holds the home's lock, and hands it over. */
  static async start(
    home: string,
    unlock: Unlock,
    options: EmbeddedOptions,
  ): Promise<EmbeddedPlatform> {
    const platform = new EmbeddedPlatform(home, unlock, options);
    options.signal.addEventListener("abort", () => platform.retire());
    try {
      await platform.boot();
      return platform;
    } catch (error) {
      await platform.stop();
      throw error;
    }
  }

  private async startTier(specs: readonly ServiceSpec[]): Promise<void> {
    const { detached, signal } = this.options;
    signal.throwIfAborted();
    const onRestart = (name: string): void => say(`${name} stopped, and is being started again.`);
    const tier = specs.map((spec) => {
      const logFile = join(this.home, "logs", `${spec.name}.log`);
      return new Service(spec, { logFile, detached, onRestart });
    });
    this.tiers.push(tier);
    await Promise.all(tier.map((service) => service.ready(signal)));
  }

  private async embed(start: (home: string) => Promise<EmbeddedServer>): Promise<string> {
    const server = await start(this.home);
    this.servers.push(server);
    return server.url;
  }

  private async boot(): Promise<void> {
    const { home, options } = this;
    // A wrong setting is refused here, and not in a child's log.
    const settings = allSettings();
    s3Settings(settings);
    for (const line of outsideServers(settings)) say(line);
    await freePort(options.port);
    const eachWorker = await workerSettings(options.workers);
    // The user sees the progress of the setup here, and would not in a worker's log.
    if (eachWorker.length > 0) await sidecarPython().then(kernelLibrary);
    await mkdir(join(home, "logs"), { recursive: true });
    this.scratch = await openScratch(home);

    const env = {
      ...process.env,
      ESPALIER_HOME: home,
      ESPALIER_TOKEN: adminToken(),
      DATABASE_URL: settings.DATABASE_URL ?? (await this.embed(embeddedPostgres)),
      REDIS_URL: settings.REDIS_URL ?? (await this.embed(embeddedValkey)),
    };
    await this.startTier(this.servers.map((server) => server.spec));

    const port = await freePort(options.port);
    this.url = `http://${LOOPBACK}:${port}`;
    const own = (name: string, args: string[], check: string, extra = {}): ServiceSpec => ({
      name,
      program: process.execPath,
      args: [join(PACKAGE_ROOT, "bin/espalier"), ...args],
      options: { env: { ...env, ...extra } },
      secondsToSave: settings.ESPALIER_STOP_SECONDS,
      // Another server may have taken the port before the gateway could.
      isReady: async () =>
        Boolean(await ownGatewayAt(home, this.url)) && answersOk(this.url + check),
    });
    const workers = eachWorker.map((extra, index) =>
      own(`worker-${index + 1}`, ["worker", "--metrics-port=0"], "/readyz", extra),
    );
    await this.startTier([own("gateway", ["gateway", `--port=${port}`], "/healthz"), ...workers]);
    await recordServers(this.scratch.path, env);
  }

  private retire(): void {
    for (const service of this.tiers.flat()) service.retire();
  }

  async stop(): Promise<void> {
    this.retire();
    // Workers that have joined stop when they find this gone.
    await this.scratch?.remove();
    for (const tier of this.tiers.toReversed()) {
      await Promise.all(tier.map((service) => service.stop()));
    }
    for (const server of this.servers) await server.cleanUp?.();
    this.unlock();
  }
}
