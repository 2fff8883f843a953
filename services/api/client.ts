import type { Completion, NewCompletion, ServedModel } from "./completion-schemas";
import { ApiError, UnreachableError } from "./errors";
import { followEvents, messagesOf, type FollowOptions } from "./events";
import { checkLimits } from "./limits";
import { pinnedAs } from "./pinning";
import type * as api from "./schemas";
import type { NewStack, Stack } from "./stack-schemas";
import { Transport, type ClientOptions } from "./transport";
import { uploadFiles, type UploadFile, type UploadOptions } from "./upload";

function asJson(body: object, headers: Record<string, string> = {}): RequestInit {
  return {
    method: "POST",
    headers: { "content-type": "application/json", ...headers },
    body: JSON.stringify(body),
  };
}

function withQuery(path: string, query: object): string {
  const given = Object.entries(query).filter(([, value]) => value !== undefined && value !== "");
  return `${path}?${new URLSearchParams(given as [string, string][]).toString()}`;
}

const at = (collection: string, id: string): string =>
  `/v1/${collection}/${encodeURIComponent(id)}`;

/** Browsers have randomUUID only on https and localhost. */
export function randomKey(): string {
  return crypto.getRandomValues(new Uint32Array(4)).join("-");
}

async function unlessMissing<T>(request: Promise<T>): Promise<T | undefined> {
  try {
    return await request;
  } catch (error) {
    if (error instanceof ApiError && error.problem.status === 404) return undefined;
    throw error;
  }
}

/** The REST API, in Node or in a browser. A refusal is an ApiError, and silence an UnreachableError. */
export class Client {
  readonly url: string;
  private readonly transport: Transport;

  constructor(url: string, token: string, options: ClientOptions = {}) {
    this.transport = new Transport(url, token, options);
    this.url = this.transport.url;
  }

  /** Repeats what is safe to repeat, while the gateway or its servers are away. */
  patiently<T>(request: () => Promise<T>): Promise<T> {
    return this.transport.patiently(request);
  }

  private json<T>(path: string, init?: RequestInit): Promise<T> {
    return this.patiently(() => this.transport.once<T>(path, init));
  }

  identity(): Promise<api.Identity> {
    return this.json("/v1/identity");
  }

  async methods(): Promise<api.MethodInfo[]> {
    return (await this.json<api.Page<api.MethodInfo>>("/v1/methods")).items;
  }

  async workers(): Promise<api.WorkerInfo[]> {
    return (await this.json<api.Page<api.WorkerInfo>>("/v1/workers")).items;
  }

  openApi(): Promise<object> {
    return this.json("/openapi.json");
  }

  /** With no idempotency key, one is made, so that sending again cannot make a second job. */
  submit(recipe: api.NewRecipe, idempotencyKey?: string, priority = 0): Promise<api.Job> {
    return this.postJob(recipe, { priority }, idempotencyKey);
  }

  private postJob(recipe: api.NewRecipe, query: object, idempotencyKey?: string): Promise<api.Job> {
    const headers = { "idempotency-key": idempotencyKey || randomKey() };
    return this.json(withQuery("/v1/jobs", query), asJson(recipe, headers));
  }

  /** Submits a job's recipe again, with the same commit of each hub source. Finished stages come from the cache. */
  async retry(id: string, idempotencyKey?: string): Promise<api.Job> {
    const { recipe, request, priority } = await this.job(id);
    return this.postJob(pinnedAs(recipe, request), { priority, retryOf: id }, idempotencyKey);
  }

  plan(recipe: api.NewRecipe): Promise<api.PlanSummary> {
    return this.json("/v1/plans", asJson(recipe));
  }

  job(id: string): Promise<api.Job> {
    return this.json(at("jobs", id));
  }

  findJob(id: string): Promise<api.Job | undefined> {
    return unlessMissing(this.job(id));
  }

  /** Lists jobs, newest first. */
  jobs(query: Partial<api.JobQuery> = {}): Promise<api.Page<api.Job>> {
    return this.json(withQuery("/v1/jobs", query));
  }

  cancel(id: string): Promise<api.Job> {
    return this.json(`${at("jobs", id)}/cancel`, { method: "POST" });
  }

  async deleteJob(id: string): Promise<void> {
    await this.transport.send(at("jobs", id), { method: "DELETE" });
  }

  /** Every event of a job, from its first to its last, across broken connections. */
  events(
    id: string,
    signal?: AbortSignal,
    options: FollowOptions = {},
  ): AsyncGenerator<api.JobEvent> {
    return followEvents(this.transport, id, signal, options);
  }

  /** Makes an artifact of files, and sends only those parts of them that the gateway lacks. */
  async upload(
    { files, ...description }: Omit<api.NewArtifact, "files"> & { files: readonly UploadFile[] },
    options: UploadOptions = {},
  ): Promise<api.Artifact> {
    checkLimits(description.kind, files, await this.limits(options.signal));
    const sent = await uploadFiles(this, files, options);
    return this.createArtifact({ ...description, files: sent }, options.signal);
  }

  limits(signal?: AbortSignal): Promise<api.Limits> {
    return this.json("/v1/limits", { signal });
  }

  async missingBlobs(hashes: string[], signal?: AbortSignal): Promise<string[]> {
    const init = { ...asJson({ hashes }), signal };
    return (await this.json<{ missing: string[] }>("/v1/uploads/missing", init)).missing;
  }

  /** Sends small files in one request. */
  async uploadBlobs(
    contents: Uint8Array<ArrayBuffer>[],
    signal?: AbortSignal,
  ): Promise<api.Blob[]> {
    const sizes = contents.map(({ length }) => `bytes=${length}`).join("&");
    const headers = { "content-type": "application/octet-stream" };
    const init = { method: "POST", headers, body: new Blob(contents), signal };
    return (await this.json<{ items: api.Blob[] }>(`/v1/blobs/batch?${sizes}`, init)).items;
  }

  advanceUpload(upload: api.Upload, signal?: AbortSignal): Promise<api.UploadState> {
    return this.json("/v1/uploads", { ...asJson(upload), signal });
  }

  /** Only Node takes the content as an iterable. */
  uploadBlob(
    content: Uint8Array<ArrayBuffer> | AsyncIterable<Uint8Array>,
    sha256?: string,
    signal?: AbortSignal,
  ): Promise<api.Blob> {
    const headers = { "content-type": "application/octet-stream" };
    // Chromium sends a Blob several times as fast as the same bytes in an array.
    const body = content instanceof Uint8Array ? new Blob([content]) : content;
    const init = { method: "POST", headers, body, duplex: "half", signal };
    return this.transport.once(withQuery("/v1/blobs", { sha256 }), init as RequestInit);
  }

  createArtifact(manifest: api.NewArtifact, signal?: AbortSignal): Promise<api.Artifact> {
    return this.json("/v1/artifacts", { ...asJson(manifest), signal });
  }

  artifact(id: string): Promise<api.Artifact> {
    return this.json(at("artifacts", id));
  }

  findArtifact(id: string): Promise<api.Artifact | undefined> {
    return unlessMissing(this.artifact(id));
  }

  /** Lists artifacts, newest first. */
  artifacts(query: Partial<api.ArtifactQuery> = {}): Promise<api.Page<api.Artifact>> {
    return this.json(withQuery("/v1/artifacts", query));
  }

  /** Allows the use of a result that missed its floor. A job's id stands for its checkpoint. */
  acceptArtifact(id: string): Promise<api.Artifact> {
    return this.json(`${at("artifacts", id)}/accept`, { method: "POST" });
  }

  async deleteArtifact(id: string): Promise<void> {
    await this.transport.send(at("artifacts", id), { method: "DELETE" });
  }

  createStack(stack: NewStack): Promise<api.Artifact> {
    return this.json("/v1/stacks", asJson(stack));
  }

  stack(id: string): Promise<Stack> {
    return this.json(at("stacks", id));
  }

  /** What `complete` can be asked for, newest first. */
  async models(): Promise<ServedModel[]> {
    return (await this.json<{ data: ServedModel[] }>("/v1/models")).data;
  }

  /** Streams a completion. Leaving the loop, or the signal, stops it. */
  async *complete(request: NewCompletion, signal?: AbortSignal): AsyncGenerator<Completion> {
    const init = { ...asJson({ ...request, stream: true }), signal };
    for await (const { data } of messagesOf(
      await this.transport.send("/v1/completions", init),
      signal,
    )) {
      if (data === "[DONE]") return;
      const chunk = JSON.parse(data) as Completion | { error: { message: string } };
      if ("error" in chunk) throw new Error(chunk.error.message);
      yield chunk;
    }
    throw new UnreachableError("The completion broke off.");
  }

  /** Says with whose token a project reads the hub. The default is the key's own project. */
  hubToken(project?: string): Promise<api.HubToken> {
    return this.json(withQuery("/v1/hub-token", { project }));
  }

  setHubToken(choice: api.NewHubToken, project?: string): Promise<api.HubToken> {
    return this.json(withQuery("/v1/hub-token", { project }), { ...asJson(choice), method: "PUT" });
  }

  removeHubToken(project?: string): Promise<api.HubToken> {
    return this.json(withQuery("/v1/hub-token", { project }), { method: "DELETE" });
  }

  createKey(key: api.NewKey): Promise<api.KeyWithSecret> {
    return this.transport.once("/v1/keys", asJson(key));
  }

  keys(cursor?: string): Promise<api.Page<api.Key>> {
    return this.json(withQuery("/v1/keys", { cursor }));
  }

  revokeKey(id: string): Promise<api.Key> {
    return this.json(at("keys", id), { method: "DELETE" });
  }
}
