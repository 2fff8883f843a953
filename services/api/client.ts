import { EventSourceParserStream } from "eventsource-parser/stream";
import { setTimeout as sleep } from "node:timers/promises";
import type {
  Artifact,
  Blob,
  Job,
  JobEvent,
  Key,
  KeyWithSecret,
  NewArtifact,
  NewKey,
  PlanSummary,
  Problem,
  WorkerInfo,
} from "./schemas";

/** The gateway answered, and refused. */
export class ApiError extends Error {
  override readonly name = "ApiError";

  constructor(readonly problem: Problem) {
    super(problem.detail);
  }
}

/** A connection could not be made, or broke. */
export class UnreachableError extends Error {
  override readonly name = "UnreachableError";
}

const PASSING_STATUSES = [429, 503, 504];
const RECONNECT_MS = 500;
/** A gateway that is being restarted is back well within this. */
const RECONNECT_ATTEMPTS = 120;

async function problemOf(response: Response): Promise<Problem> {
  const { status, statusText: title } = response;
  const fallback = { type: "about:blank", title, status, detail: `HTTP ${status} ${title}` };
  const given = (await response.json().catch(() => ({}))) as Partial<Problem>;
  return { ...fallback, ...given };
}

function isRefusal(error: unknown): boolean {
  return error instanceof ApiError && error.problem.status < 500 && error.problem.status !== 429;
}

function asJson(body: object, headers: Record<string, string> = {}): RequestInit {
  return {
    method: "POST",
    headers: { "content-type": "application/json", ...headers },
    body: JSON.stringify(body),
  };
}

export class Client {
  readonly url: string;
  /** Until the gateway has answered once, silence more likely means a wrong address. */
  private hasAnswered = false;

  constructor(
    url: string,
    private readonly token: string,
  ) {
    this.url = url.replace(/\/+$/, "");
  }

  private async send(path: string, init: RequestInit = {}): Promise<Response> {
    const headers = { authorization: `Bearer ${this.token}`, ...init.headers };
    let response: Response;
    try {
      // Following a redirect would mean keeping a copy of an upload in memory.
      response = await fetch(this.url + path, { ...init, headers, redirect: "error" });
    } catch (error) {
      init.signal?.throwIfAborted();
      const { message } = ((error as Error).cause ?? error) as Error;
      throw new UnreachableError(`Cannot reach the gateway at ${this.url} (${message}).`, {
        cause: error,
      });
    }
    this.hasAnswered = true;
    if (!response.ok) throw new ApiError(await problemOf(response));
    return response;
  }

  /** Repeats what is safe to repeat, for about a minute, while the gateway or its servers are away. */
  async patiently<T>(request: () => Promise<T>): Promise<T> {
    for (let attempt = 1; ; attempt++) {
      try {
        return await request();
      } catch (error) {
        const isPassing =
          error instanceof ApiError
            ? PASSING_STATUSES.includes(error.problem.status)
            : error instanceof UnreachableError && this.hasAnswered;
        if (!isPassing || attempt >= RECONNECT_ATTEMPTS) throw error;
      }
      await sleep(RECONNECT_MS);
    }
  }

  private async once<T>(path: string, init?: RequestInit): Promise<T> {
    return (await (await this.send(path, init)).json()) as T;
  }

  private json<T>(path: string, init?: RequestInit): Promise<T> {
    return this.patiently(() => this.once<T>(path, init));
  }

  private async unlessMissing<T>(request: Promise<T>): Promise<T | undefined> {
    try {
      return await request;
    } catch (error) {
      if (error instanceof ApiError && error.problem.status === 404) return undefined;
      throw error;
    }
  }

  /** With no idempotency key, one is made, so that sending again cannot make a second job. */
  submit(recipe: object, idempotencyKey?: string, priority = 0): Promise<Job> {
    const headers = { "idempotency-key": idempotencyKey || crypto.randomUUID() };
    return this.json(`/v1/jobs?priority=${priority}`, asJson(recipe, headers));
  }

  plan(recipe: object): Promise<PlanSummary> {
    return this.json("/v1/plans", asJson(recipe));
  }

  job(id: string): Promise<Job> {
    return this.json(`/v1/jobs/${encodeURIComponent(id)}`);
  }

  findJob(id: string): Promise<Job | undefined> {
    return this.unlessMissing(this.job(id));
  }

  jobs(limit = 50): Promise<{ items: Job[]; next: string | null }> {
    return this.json(`/v1/jobs?limit=${limit}`);
  }

  cancel(id: string): Promise<Job> {
    return this.json(`/v1/jobs/${encodeURIComponent(id)}/cancel`, { method: "POST" });
  }

  async deleteJob(id: string): Promise<void> {
    await this.send(`/v1/jobs/${encodeURIComponent(id)}`, { method: "DELETE" });
  }

  async workers(): Promise<WorkerInfo[]> {
    return (await this.json<{ items: WorkerInfo[] }>("/v1/workers")).items;
  }

  /** Every event of a job, from its first to its last, across broken connections. */
  async *events(id: string, signal?: AbortSignal): AsyncGenerator<JobEvent> {
    const path = `/v1/jobs/${encodeURIComponent(id)}/events`;
    let lastId = "0";
    for (let failures = 1; ; failures++) {
      try {
        const { body } = await this.send(path, { headers: { "last-event-id": lastId }, signal });
        // fetch holds its signal weakly, and may have let go of it while the body still flows.
        const text = body?.pipeThrough(new TextDecoderStream(), { signal });
        for await (const message of text?.pipeThrough(new EventSourceParserStream()) ?? []) {
          const event = JSON.parse(message.data) as JobEvent;
          [lastId, failures] = [message.id ?? lastId, 0];
          yield event;
          if (event.status !== "queued" && event.status !== "running") return;
        }
      } catch (error) {
        if (signal?.aborted || isRefusal(error) || failures >= RECONNECT_ATTEMPTS) throw error;
      }
      await sleep(RECONNECT_MS, undefined, { signal });
    }
  }

  async hasBlob(sha256: string): Promise<boolean> {
    return (await this.unlessMissing(this.json(`/v1/blobs/${sha256}`))) !== undefined;
  }

  uploadBlob(content: AsyncIterable<Uint8Array>, sha256?: string): Promise<Blob> {
    const headers = { "content-type": "application/octet-stream" };
    const path = sha256 ? `/v1/blobs?sha256=${sha256}` : "/v1/blobs";
    return this.once(path, { method: "POST", headers, body: content, duplex: "half" });
  }

  createArtifact(manifest: NewArtifact): Promise<Artifact> {
    return this.json("/v1/artifacts", asJson(manifest));
  }

  artifact(id: string): Promise<Artifact> {
    return this.json(`/v1/artifacts/${encodeURIComponent(id)}`);
  }

  async deleteArtifact(id: string): Promise<void> {
    await this.send(`/v1/artifacts/${encodeURIComponent(id)}`, { method: "DELETE" });
  }

  createKey(key: NewKey): Promise<KeyWithSecret> {
    return this.once("/v1/keys", asJson(key));
  }

  keys(cursor?: string): Promise<{ items: Key[]; next: string | null }> {
    return this.json(cursor ? `/v1/keys?cursor=${encodeURIComponent(cursor)}` : "/v1/keys");
  }

  revokeKey(id: string): Promise<Key> {
    return this.json(`/v1/keys/${encodeURIComponent(id)}`, { method: "DELETE" });
  }
}
