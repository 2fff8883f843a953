/** The layout of docker-compose.yml as plain processes on loopback. No two of them share a folder. */
import { randomBytes } from "node:crypto";
import { mkdir } from "node:fs/promises";
import { join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { Client } from "../../services/api/client";
import { answersOk } from "../../services/cli/embedded/platform";
import { freePort, LOOPBACK } from "../../services/cli/embedded/ports";
import { embeddedPostgres, type EmbeddedServer } from "../../services/cli/embedded/postgres";
import { Service, type ServiceSpec } from "../../services/cli/embedded/service";
import { embeddedValkey } from "../../services/cli/embedded/valkey";
import { kernelLibrary } from "../../services/platform/install/kernels";
import { sidecarPython } from "../../services/platform/install/python";
import { PACKAGE_ROOT } from "../../services/platform/package-root";
import { descendantsOf, signal } from "./processes";
import { s3Server } from "./s3-server";

const OUTSIDE = /^(ESPALIER_(URL|PUBLIC_URL|SIDECAR.*)|S3_.*)$/;
const RETURN_SECONDS = 120;
const NEVER = new AbortController().signal;

/** Each service is started again whenever it dies. */
export class LocalCluster {
  readonly token = randomBytes(24).toString("hex");
  url = "";
  /** What the gateway and the workers run with. */
  env: NodeJS.ProcessEnv = {};
  private readonly services = new Map<string, { spec: ServiceSpec; service: Service }>();
  private readonly servers: EmbeddedServer[] = [];

  private constructor(readonly folder: string) {}

  /** Starts `postgres`, `valkey`, `s3` and `gateway`, but no worker yet. */
  static async start(folder: string, settings: NodeJS.ProcessEnv = {}): Promise<LocalCluster> {
    const cluster = new LocalCluster(folder);
    try {
      await cluster.boot(settings);
      return cluster;
    } catch (error) {
      await cluster.stop();
      throw error;
    }
  }

  get client(): Client {
    return new Client(this.url, this.token);
  }

  private async boot(settings: NodeJS.ProcessEnv): Promise<void> {
    const { folder } = this;
    await sidecarPython().then(kernelLibrary);
    await mkdir(join(folder, "logs"), { recursive: true });
    const [postgres, valkey] = [await embeddedPostgres(folder), await embeddedValkey(folder)];
    this.servers.push(postgres, valkey);
    const s3 = await s3Server(folder);
    await Promise.all([postgres, valkey, s3].map(({ spec }) => this.add(spec)));

    const inherited = Object.entries(process.env).filter(([name]) => !OUTSIDE.test(name));
    this.env = {
      ...Object.fromEntries(inherited),
      ...s3.settings,
      DATABASE_URL: postgres.url,
      REDIS_URL: valkey.url,
      OMP_NUM_THREADS: "1",
      ...settings,
    };
    this.url = await this.addGateway("gateway");
  }

  async add(spec: ServiceSpec): Promise<void> {
    const supervision = { logFile: this.logFile(spec.name), detached: false, onRestart() {} };
    const service = new Service(spec, supervision);
    this.services.set(spec.name, { spec, service });
    await service.ready(NEVER);
  }

  private addOwn(
    name: string,
    args: string[],
    settings: NodeJS.ProcessEnv,
    isReady: ServiceSpec["isReady"],
  ): Promise<void> {
    const env = { ...this.env, ESPALIER_HOME: join(this.folder, name), ...settings };
    const launcher = join(PACKAGE_ROOT, "bin/espalier");
    const program = process.execPath;
    return this.add({ name, program, args: [launcher, ...args], options: { env }, isReady });
  }

  /** Gives its URL. */
  async addGateway(name: string, settings: NodeJS.ProcessEnv = {}): Promise<string> {
    const port = await freePort();
    const url = `http://${LOOPBACK}:${port}`;
    const keyed = { ESPALIER_TOKEN: this.token, ...settings };
    await this.addOwn(name, ["gateway", `--port=${port}`], keyed, () =>
      answersOk(`${url}/healthz`),
    );
    return url;
  }

  addWorker(name: string, settings: NodeJS.ProcessEnv = {}): Promise<void> {
    return this.addOwn(name, ["worker", "--metrics-port=0"], settings, async () => {
      return (await this.client.workers()).some(({ pid }) => pid === this.pidOf(name));
    });
  }

  async remove(name: string): Promise<void> {
    await this.services.get(name)?.service.stop();
    this.services.delete(name);
  }

  logFile(name: string): string {
    return join(this.folder, "logs", `${name}.log`);
  }

  /** Returns undefined while the service is down. */
  pidOf(name: string): number | undefined {
    const { spec, service } = this.services.get(name) ?? {};
    if (!spec?.stopSignal || !service?.pid) return service?.pid;
    // A server runs under a shell that watches over it.
    return descendantsOf(service.pid).find(({ command }) => !command.startsWith("/bin/sh"))?.pid;
  }

  nameOf(pid: number): string | undefined {
    return [...this.services].find(([, { service }]) => service.pid === pid)?.[0];
  }

  sidecarOf(worker: string): number | undefined {
    const pid = this.pidOf(worker);
    const children = pid === undefined ? [] : descendantsOf(pid);
    return children.find(({ command }) => command.includes("espalier_sidecar"))?.pid;
  }

  /** Valkey loses all that it held. */
  kill(name: string): void {
    signal(this.pidOf(name), "SIGKILL");
  }

  async untilReady(name: string): Promise<void> {
    const deadline = Date.now() + RETURN_SECONDS * 1000;
    for (;;) {
      const { spec } = this.services.get(name) ?? {};
      if (!spec || (await spec.isReady().catch(() => false))) return;
      if (Date.now() > deadline) {
        throw new Error(
          `${name} is not back after ${RETURN_SECONDS} s. See ${this.logFile(name)}.`,
        );
      }
      await sleep(100);
    }
  }

  /** Stops the services in the reverse of their starting order. */
  async stop(): Promise<void> {
    for (const { service } of this.services.values()) service.retire();
    for (const name of [...this.services.keys()].reverse()) await this.remove(name);
    for (const server of this.servers) await server.cleanUp?.();
  }
}
