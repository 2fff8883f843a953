import { mkdtemp, rm } from "node:fs/promises";
import { tmpdir } from "node:os";
import { dirname, join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import type { DescribeResponse } from "../compression/tensor/generated/sidecar";
import { Sidecar, SidecarLostError } from "../compression/tensor/sidecar";
import { SidecarProcess } from "../platform/runtime/sidecar-process";

const CONNECT_ATTEMPTS = 600;
const CONNECT_PAUSE_MS = 100;

/** A worker's way to its sidecar: a child that it starts again if it dies, or one run elsewhere. */
export class SidecarLink {
  private readonly sidecar: Sidecar;
  private child?: SidecarProcess;

  private constructor(
    private readonly socket: string,
    private readonly isOwn: boolean,
    private readonly settings: NodeJS.ProcessEnv,
  ) {
    this.sidecar = new Sidecar(socket);
  }

  /** `settings` are environment variables for the child. */
  static async create(settings: NodeJS.ProcessEnv = {}): Promise<SidecarLink> {
    const outside = process.env.ESPALIER_SIDECAR;
    // Not in the home, whose path may be too long for a socket.
    const socket = outside || join(await mkdtemp(join(tmpdir(), "espalier-")), "sidecar");
    return new SidecarLink(socket, !outside, settings);
  }

  /** Resolves when the sidecar answers. */
  async connect(): Promise<{ sidecar: Sidecar; description: DescribeResponse }> {
    for (let attempt = 1; ; attempt++) {
      if (this.isOwn && !this.child?.isRunning) {
        this.child = await SidecarProcess.start(this.socket, this.settings);
      }
      try {
        return { sidecar: this.sidecar, description: await this.sidecar.call("describe", {}) };
      } catch (error) {
        if (!(error instanceof SidecarLostError) || attempt === CONNECT_ATTEMPTS) throw error;
        await sleep(CONNECT_PAUSE_MS);
      }
    }
  }

  /** Of the sidecar, if it is this process's child. */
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
    if (this.isOwn) await rm(dirname(this.socket), { recursive: true, force: true });
  }
}
