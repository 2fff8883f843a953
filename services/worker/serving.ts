/** Answers completions on a sidecar of their own, so that they never queue behind a job's calls. */
import { createReadStream } from "node:fs";
import { mkdir, mkdtemp, rm } from "node:fs/promises";
import { join } from "node:path";
import { modelFiles } from "../compression/checkpoint/model-files";
import { InputError } from "../compression/errors";
import { RUNTIME_BYTES } from "../compression/recipe/plan-memory";
import { Engine, type Limits } from "../compression/serving/engine";
import {
  type Refusal,
  RefusedError,
  type ServingReply,
  type ServingRequest,
} from "../compression/serving/messages";
import { findFile, type Folder } from "../compression/sources/folder";
import { Session } from "../compression/tensor/session";
import { SidecarLostError } from "../compression/tensor/sidecar";
import { withoutSecrets } from "../platform/secrets";
import { setting } from "../platform/settings";
import { StoreUnavailableError } from "../platform/store/errors";
import { SidecarLink } from "../sidecar/link";
import type { WorkerContext } from "./worker-context";
import { linkFile } from "./workspace";

/** A sidecar, from the request that starts it until it is stopped. */
interface ServingSidecar {
  link: Promise<SidecarLink>;
  engine: Promise<Engine>;
  folder: Promise<string>;
  /** Aborts when the sidecar stops, with the refusal that unfinished requests get. */
  ended: AbortController;
}

/** Threads that spin between ops wait for each other on cores that a job is using, which takes five times as long. */
const SHARING_CORES = { GOMP_SPINCOUNT: setting("GOMP_SPINCOUNT") ?? "3000" };

const FOR_A_JOB: Refusal = {
  cause: "busy",
  message:
    "A compression job needs the memory that serving would take. Try again when its step ends, or start another worker.",
};
const STOPPING: Refusal = { cause: "busy", message: "The worker is stopping. Try again." };

export class Serving {
  private running?: ServingSidecar;
  private requests = 0;
  private lentBytes = 0;
  private idleTimer?: NodeJS.Timeout;

  constructor(private readonly worker: WorkerContext) {}

  private limits(): Limits {
    const { self, platform } = this.worker;
    const memberBytes = platform.settings.ESPALIER_MEMBER_CACHE;
    return { bytes: self.memoryBytes - RUNTIME_BYTES, lentBytes: this.lentBytes, memberBytes };
  }

  private folderOf(files: ServingRequest["files"]): Folder {
    const { store } = this.worker.platform;
    const folder: Folder = {
      source: "The model",
      files,
      async read(path, range) {
        return createReadStream(await store.localPath(findFile(folder, path)?.sha256 ?? ""), range);
      },
    };
    return folder;
  }

  private async layOut(root: string, folder: Folder): Promise<string> {
    const { store } = this.worker.platform;
    const target = await mkdtemp(join(root, "model-"));
    for (const { path, sha256 = "" } of await modelFiles(folder))
      await linkFile(await store.localPath(sha256), join(target, path));
    return target;
  }

  private start(): ServingSidecar {
    const { log, scratch } = this.worker.platform;
    const folder = mkdir(scratch, { recursive: true }).then(() =>
      mkdtemp(join(scratch, "serving-")),
    );
    const link = SidecarLink.create(SHARING_CORES, "");
    const open = async (): Promise<Engine> => {
      const [own, root] = await Promise.all([link, folder]);
      own.onOutput = (output) => log.warn({ output }, "The serving sidecar wrote");
      const session = await Session.open((await own.connect()).sidecar);
      return new Engine(
        session,
        (files) => this.layOut(root, files),
        () => this.limits(),
      );
    };
    const running = { link, folder, engine: open(), ended: new AbortController() };
    running.engine.catch((error: Error) =>
      this.stop(running, { cause: "failure", message: error.message }),
    );
    return running;
  }

  private async stop(running: ServingSidecar | undefined, refusal: Refusal): Promise<void> {
    if (!running || running.ended.signal.aborted) return;
    if (this.running === running) this.running = undefined;
    running.ended.abort(new RefusedError(refusal));
    await Promise.allSettled([running.engine]);
    await Promise.allSettled([
      running.link.then((link) => link.close()),
      running.folder.then((folder) => rm(folder, { recursive: true, force: true })),
    ]);
  }

  private refusalFor(error: unknown): Refusal {
    if (error instanceof RefusedError) return error.refusal;
    if (error instanceof InputError)
      return { cause: "input", message: error.message, field: error.field };
    this.worker.platform.log.error({ err: error }, "A completion failed");
    const message = withoutSecrets((error as Error).message);
    const mayPass = error instanceof SidecarLostError || error instanceof StoreUnavailableError;
    return mayPass
      ? { cause: "busy", message: `${message} Try again.` }
      : { cause: "failure", message };
  }

  async *answer(
    { files, ...writing }: ServingRequest,
    signal: AbortSignal,
  ): AsyncGenerator<ServingReply> {
    const { bytes, lentBytes } = this.limits();
    const isStopping = this.worker.stopping.aborted;
    if (isStopping || (lentBytes > 0 && lentBytes >= bytes)) {
      yield { refusal: isStopping ? STOPPING : FOR_A_JOB };
      return;
    }

    const running = (this.running ??= this.start());
    this.requests++;
    clearTimeout(this.idleTimer);
    try {
      const engine = await running.engine;
      const either = AbortSignal.any([signal, running.ended.signal]);
      for await (const piece of engine.write(this.folderOf(files), writing, either)) {
        if (piece.end) this.worker.metrics.served.inc(piece.end.newTokens);
        yield piece;
      }
    } catch (error) {
      if (signal.aborted) return;
      const refusal = this.refusalFor(running.ended.signal.reason ?? error);
      if (error instanceof SidecarLostError) void this.stop(running, refusal);
      yield { refusal };
    } finally {
      if (--this.requests === 0) this.stopWhenIdle();
    }
  }

  private stopWhenIdle(): void {
    const stop = (): void => void this.stop(this.running, STOPPING);
    this.idleTimer = setTimeout(
      stop,
      1000 * this.worker.platform.settings.ESPALIER_SERVING_IDLE_SECONDS,
    ).unref();
  }

  /** A job's step comes first. Idle models make way for it and, if that is not enough, all serving does. */
  async yieldTo(bytes: number): Promise<void> {
    this.lentBytes = bytes;
    const { running } = this;
    const room = this.limits().bytes - bytes;
    const engine = await running?.engine.catch(() => undefined);
    if (!engine?.models.shrink(room)) await this.stop(running, FOR_A_JOB);
  }

  /** The step has ended. */
  resume(): void {
    this.lentBytes = 0;
  }

  close(): Promise<void> {
    return this.stop(this.running, STOPPING);
  }
}
