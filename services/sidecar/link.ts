import { randomBytes } from "node:crypto";
import { join } from "node:path";
import { setting } from "../platform/settings";
import { retry } from "../platform/retry";
import { openTemporary, type Scratch } from "../platform/scratch";
import type { DescribeResponse } from "../compression/tensor/generated/sidecar";
import { Sidecar, SidecarLostError } from "../compression/tensor/sidecar";
import { SidecarProcess } from "../platform/sidecar-process";

const CONNECT_SECONDS = 60;
/** The sidecar stops between batches. A sidecar that is still busy this long after is ended. */
const STOP_PATIENCE_MS = 3000;

/** The connection to a sidecar: a child that is started again if it dies, or one run elsewhere. */
export class SidecarLink {
  /** Receives what the child writes to standard error. */
  onOutput = (text: string): unknown => process.stderr.write(text);
  private readonly key: string | undefined;
  private readonly sidecar: Sidecar;
  private child?: SidecarProcess;

  private constructor(
    private readonly socket: string,
    /** The folder of a child's socket. A sidecar that runs elsewhere has none. */
    private readonly folder: Scratch | undefined,
    private readonly settings: NodeJS.ProcessEnv,
  ) {
    this.key = folder ? randomBytes(24).toString("hex") : setting("ESPALIER_SIDECAR_KEY");
    this.sidecar = new Sidecar(socket, this.key);
  }

  /** `settings` are environment variables for the child. `outside` is the socket of one run elsewhere. */
  static async create(
    settings: NodeJS.ProcessEnv = {},
    outside = setting("ESPALIER_SIDECAR"),
  ): Promise<SidecarLink> {
    if (outside) return new SidecarLink(outside, undefined, settings);
    // The home's path may be too long for a socket.
    const folder = await openTemporary();
    return new SidecarLink(join(folder.path, "sidecar"), folder, settings);
  }

  /** Resolves when the sidecar answers. */
  async connect(): Promise<{ sidecar: Sidecar; description: DescribeResponse }> {
    // The first start may take minutes to install, which is no part of the time to connect.
    await this.startChild();
    const describe = () => this.startChild().then(() => this.sidecar.call("describe", {}));
    const isLost = (error: unknown): boolean => error instanceof SidecarLostError;
    const description = await retry(describe, isLost, { seconds: CONNECT_SECONDS });
    return { sidecar: this.sidecar, description };
  }

  private async startChild(): Promise<void> {
    if (!this.folder || this.child?.isRunning) return;
    const settings = { ...this.settings, ESPALIER_SIDECAR_KEY: this.key };
    this.child = await SidecarProcess.start(this.socket, settings, (text) => this.onOutput(text));
  }

  /** Lends the sidecar to work that stops with the signal, and sees to it that the sidecar does. */
  async use<T>(signal: AbortSignal, work: (sidecar: Sidecar) => Promise<T>): Promise<T> {
    const { sidecar } = await this.connect();
    let timer: NodeJS.Timeout | undefined;
    const insist = (): void => {
      timer = setTimeout(() => void this.child?.stop(), STOP_PATIENCE_MS);
    };
    signal.addEventListener("abort", insist);
    try {
      return await work(sidecar);
    } finally {
      signal.removeEventListener("abort", insist);
      clearTimeout(timer);
    }
  }

  get usedMemoryBytes(): number {
    return this.sidecar.usedMemoryBytes;
  }

  /** The sidecar's process id, if it is this process's child. */
  get pid(): number | undefined {
    return this.child?.pid;
  }

  /** What the sidecar has written to standard error since this was last asked. */
  takeOutput(): string {
    const output = this.child?.recentOutput ?? "";
    if (this.child) this.child.recentOutput = "";
    return output;
  }

  async close(): Promise<void> {
    this.sidecar.close();
    await this.child?.stop();
    await this.folder?.remove();
  }
}
