import { spawn, type ChildProcess, type SpawnOptions } from "node:child_process";
import { once } from "node:events";
import { closeSync, openSync, readFileSync } from "node:fs";
import pTimeout from "p-timeout";
import { poll } from "../../platform/retry";
import { SettingError } from "../../platform/settings";

export interface ServiceSpec {
  name: string;
  program: string;
  args: readonly string[];
  options?: Pick<SpawnOptions, "env" | "cwd" | "uid" | "gid">;
  /** The signal that shuts down a server which knows nothing of its supervisor. */
  stopSignal?: "INT" | "TERM";
  /** A server gets this open file as its descriptor 3. */
  descriptor?: number;
  /** The service gets this much more time to stop than others do. */
  secondsToSave?: number;
  isReady(): Promise<boolean>;
}

export interface Supervision {
  logFile: string;
  /** Outside the terminal's process group, where Ctrl-C does not reach. */
  detached: boolean;
  onRestart(name: string): void;
}

/**
 * Runs a server until standard input closes, which it does however the supervisor ends. Espalier's
 * own services watch their IPC channel in the same way.
 */
const WATCHDOG = `
  trap '' INT TERM HUP
  exec 4<&0
  "$@" 4<&- & server=$!
  (read -r _ <&4; kill -s "$0" $server) & watcher=$!
  wait $server; status=$?
  kill -s KILL $watcher 2>/dev/null; wait
  exit $status`;

const RESTART_PAUSE_MS = 500;
/** A server that was killed a moment ago may still hold its files, so the first start can fail. */
const START_ATTEMPTS = { server: 30, own: 3 };
/** Espalier's own services exit with this for a wrong setting, which no restart mends. */
const BAD_INPUT = 2;
const START_TIMEOUT_MS = 180_000;
const STOP_TIMEOUT_MS = 10_000;

/** A child process that is started again whenever it dies. */
export class Service {
  private child?: ChildProcess;
  private exited: Promise<unknown> = Promise.resolve();
  private restart?: NodeJS.Timeout;
  private deaths = 0;
  private exitCode: number | null = null;
  private state: "starting" | "running" | "stopping" = "starting";

  constructor(
    private readonly spec: ServiceSpec,
    private readonly supervision: Supervision,
  ) {
    this.launch();
  }

  private launch(): void {
    const { program, args, options, stopSignal, descriptor } = this.spec;
    const log = openSync(this.supervision.logFile, "a", 0o600);
    const common = { ...options, detached: this.supervision.detached };
    const child = stopSignal
      ? spawn("/bin/sh", ["-c", WATCHDOG, stopSignal, program, ...args], {
          ...common,
          stdio: ["pipe", log, log, descriptor ?? "ignore"],
        })
      : spawn(program, args, { ...common, stdio: ["ignore", log, log, "ipc"] });
    closeSync(log);
    child.stdin?.on("error", () => {});
    this.child = child;
    this.exited = once(child, "exit")
      .catch(() => {})
      .then(() => this.afterExit(child));
  }

  private afterExit(child: ChildProcess): void {
    child.stdin?.destroy();
    this.child = undefined;
    this.deaths++;
    this.exitCode = child.exitCode;
    if (this.state === "stopping") return;
    this.restart = setTimeout(() => {
      if (this.state === "running") this.supervision.onRestart(this.spec.name);
      this.launch();
    }, RESTART_PAUSE_MS);
  }

  /** The process id, or undefined while the service is down. */
  get pid(): number | undefined {
    return this.child?.pid;
  }

  private endOfLog(): string[] {
    return readFileSync(this.supervision.logFile, "utf8").trim().split("\n").slice(-8);
  }

  async ready(signal: AbortSignal): Promise<void> {
    const deadline = Date.now() + START_TIMEOUT_MS;
    await poll(async () => {
      if (await this.spec.isReady().catch(() => false)) return true;
      const kind = this.spec.stopSignal ? "server" : "own";
      if (kind === "own" && this.exitCode === BAD_INPUT) {
        const refusal = this.endOfLog().findLast((line) => line.startsWith("espalier: "));
        if (refusal) throw new SettingError(refusal.replace("espalier: ", ""));
      }
      if (this.deaths >= START_ATTEMPTS[kind] || Date.now() > deadline) {
        const [{ logFile }, ending] = [this.supervision, this.endOfLog().join("\n")];
        throw new Error(`${this.spec.name} did not start. ${logFile} ends:\n${ending}`);
      }
      return false;
    }, signal);
    this.state = "running";
  }

  /** From now on the service is not started again. */
  retire(): void {
    this.state = "stopping";
    clearTimeout(this.restart);
  }

  async stop(): Promise<void> {
    this.retire();
    const { child } = this;
    if (child?.stdin) child.stdin.end();
    else child?.kill("SIGTERM");
    const patienceMs = STOP_TIMEOUT_MS + 1000 * (this.spec.secondsToSave ?? 0);
    await pTimeout(this.exited, patienceMs, () => child?.kill("SIGKILL"));
    await this.exited;
  }
}
