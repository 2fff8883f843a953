import { EventSourceParserStream } from "eventsource-parser/stream";
import { setTimeout as sleep } from "node:timers/promises";
import type { Artifact, Blob, Job, JobEvent, NewArtifact, PlanSummary, Problem } from "./schemas";

/** The gateway answered, and refused. */
export class ApiError extends Error {
  override readonly name = "ApiError";

  constructor(readonly problem: Problem) {
    super(problem.detail);
  }
}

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
  return error instanceof ApiError && error.problem.status < 500;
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
      throw new Error(`Cannot reach the gateway at ${this.url} (${message}).`, { cause: error });
    }
    if (!response.ok) throw new ApiError(await problemOf(response));
    return response;
  }

  private async json<T>(path: string, init?: RequestInit): Promise<T> {
    return (await (await this.send(path, init)).json()) as T;
  }

  private async unlessMissing<T>(request: Promise<T>): Promise<T | undefined> {
    try {
      return await request;
    } catch (error) {
      if (error instanceof ApiError && error.problem.status === 404) return undefined;
      throw error;
    }
  }

  submit(recipe: object, idempotencyKey?: string): Promise<Job> {
    const headers = idempotencyKey ? { "idempotency-key": idempotencyKey } : undefined;
    return this.json("/v1/jobs", asJson(recipe, headers));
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

  uploadBlob(content: AsyncIterable<Uint8Array>): Promise<Blob> {
    const headers = { "content-type": "application/octet-stream" };
    return this.json("/v1/blobs", { method: "POST", headers, body: content, duplex: "half" });
  }

  createArtifact(manifest: NewArtifact): Promise<Artifact> {
    return this.json("/v1/artifacts", asJson(manifest));
  }

  artifact(id: string): Promise<Artifact> {
    return this.json(`/v1/artifacts/${encodeURIComponent(id)}`);
  }
}
