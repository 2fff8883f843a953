/** Admits requests to a sidecar, in their order and within its memory, and runs them side by side. */
import { EventEmitter, once } from "node:events";
import { formatBytes } from "../quantities";
import type { Folder } from "../sources/folder";
import type { Session } from "../tensor/session";
import { type Piece, RefusedError, type Writing } from "./messages";
import { type Description, type LayOut, ModelCache, type Room } from "./model-cache";
import { write } from "./write";

export const MAX_RUNNING = 16;
const MAX_WAITING = 256;

export interface Limits extends Room {
  /** The part of `bytes` that a job has taken for now. */
  lentBytes: number;
}

type Seat = NonNullable<ReturnType<ModelCache["take"]>>;

export class Engine {
  readonly models: ModelCache;
  private running = 0;
  private readonly waiting: object[] = [];
  private readonly changes = new EventEmitter().setMaxListeners(0);

  constructor(
    private readonly session: Session,
    layOut: LayOut,
    private readonly limits: () => Limits,
  ) {
    this.models = new ModelCache(session, layOut);
  }

  private requireRoom(needed: number): Room {
    const { bytes, lentBytes, memberBytes } = this.limits();
    if (needed <= bytes - lentBytes) return { bytes: bytes - lentBytes, memberBytes };
    const need = `Serving this needs about ${formatBytes(needed)} of memory`;
    throw new RefusedError(
      needed <= bytes
        ? {
            cause: "busy",
            message: `${need}, and a compression job is using that. Try again when its step ends, or start another worker.`,
          }
        : {
            cause: "memory",
            message: `${need}, and the worker has ${formatBytes(Math.max(0, bytes))} for it. Raise ESPALIER_MEMORY, or ask for fewer tokens.`,
          },
    );
  }

  /** Admits a request. It waits only for other completions, never for a job. */
  private async admit(model: Description, tokens: number, signal: AbortSignal): Promise<Seat> {
    if (this.waiting.length >= MAX_WAITING) {
      const message = `${MAX_WAITING} completions are waiting already. Send fewer at a time.`;
      throw new RefusedError({ cause: "crowded", message });
    }
    const ticket = {};
    this.waiting.push(ticket);
    try {
      for (;;) {
        const room = this.requireRoom(ModelCache.bytesFor(model, tokens));
        const isNext = this.waiting[0] === ticket && this.running < MAX_RUNNING;
        const seat = isNext ? this.models.take(model, tokens, room) : undefined;
        if (seat) {
          this.running++;
          return seat;
        }
        await once(this.changes, "change", { signal });
      }
    } finally {
      this.waiting.splice(this.waiting.indexOf(ticket), 1);
      this.changes.emit("change");
    }
  }

  async *write(folder: Folder, writing: Writing, signal: AbortSignal): AsyncGenerator<Piece> {
    // No text has more tokens than bytes.
    const { prompt, maxTokens } = writing;
    const most =
      maxTokens + 1 + (typeof prompt === "string" ? Buffer.byteLength(prompt) : prompt.length);
    const seat = await this.admit(await this.models.describe(folder), most, signal);
    const session = this.session.inner();
    try {
      for await (const piece of write(session, await seat.served, writing)) {
        signal.throwIfAborted();
        yield piece;
      }
    } finally {
      await session.close().finally(() => {
        seat.end();
        this.running--;
        this.changes.emit("change");
      });
    }
  }
}
