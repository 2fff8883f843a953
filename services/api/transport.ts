/** Requests to a gateway, with only what Node and browsers both have. */
import { ApiError, UnreachableError } from "./errors";
import type { Problem } from "./schemas";

export interface ClientOptions {
  /** How long to go on trying while the gateway or its servers are away. Default: 60. */
  patienceSeconds?: number;
}

const PASSING_STATUSES = [429, 503, 504];
const RETRY_MS = 500;

async function problemOf(response: Response): Promise<Problem> {
  const { status, statusText: title } = response;
  const fallback = { type: "about:blank", title, status, detail: `HTTP ${status} ${title}` };
  const given = (await response.json().catch(() => ({}))) as Partial<Problem>;
  return { ...fallback, ...given };
}

function unreachable(url: string, error: unknown): UnreachableError {
  const { message } = ((error as Error).cause ?? error) as Error;
  return new UnreachableError(`Cannot reach the gateway at ${url} (${message}).`, { cause: error });
}

export class Transport {
  readonly url: string;
  private readonly attempts: number;
  /** Until the gateway has answered once, silence more likely means a wrong address. */
  private hasAnswered = false;

  constructor(
    url: string,
    private readonly token: string,
    { patienceSeconds = 60 }: ClientOptions,
  ) {
    this.url = url.replace(/\/+$/, "");
    this.attempts = (1000 * patienceSeconds) / RETRY_MS;
  }

  async send(path: string, init: RequestInit = {}): Promise<Response> {
    const headers = { authorization: `Bearer ${this.token}`, ...init.headers };
    let response: Response;
    try {
      // Following a redirect would mean keeping a copy of an upload in memory.
      response = await fetch(this.url + path, { ...init, headers, redirect: "error" });
    } catch (error) {
      init.signal?.throwIfAborted();
      throw unreachable(this.url, error);
    }
    this.hasAnswered = true;
    if (!response.ok) throw new ApiError(await problemOf(response));
    return response;
  }

  async once<T>(path: string, init: RequestInit = {}): Promise<T> {
    const response = await this.send(path, init);
    const text = await response.text().catch((error: unknown) => {
      init.signal?.throwIfAborted();
      throw unreachable(this.url, error);
    });
    return JSON.parse(text) as T;
  }

  /** Waits before the next try, or throws the error if there have been enough. */
  async pauseAfter(failures: number, error: unknown): Promise<void> {
    if (failures >= this.attempts) throw error;
    await new Promise((resolve) => setTimeout(resolve, RETRY_MS));
  }

  async patiently<T>(request: () => Promise<T>): Promise<T> {
    for (let failures = 1; ; failures++) {
      try {
        return await request();
      } catch (error) {
        const isPassing =
          error instanceof ApiError
            ? PASSING_STATUSES.includes(error.problem.status)
            : error instanceof UnreachableError && this.hasAnswered;
        if (!isPassing) throw error;
        await this.pauseAfter(failures, error);
      }
    }
  }
}
