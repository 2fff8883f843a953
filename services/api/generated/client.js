"use strict";
var __create = Object.create;
var __defProp = Object.defineProperty;
var __getOwnPropDesc = Object.getOwnPropertyDescriptor;
var __getOwnPropNames = Object.getOwnPropertyNames;
var __getProtoOf = Object.getPrototypeOf;
var __hasOwnProp = Object.prototype.hasOwnProperty;
var __export = (target, all) => {
  for (var name in all)
    __defProp(target, name, { get: all[name], enumerable: true });
};
var __copyProps = (to, from, except, desc) => {
  if (from && typeof from === "object" || typeof from === "function") {
    for (let key of __getOwnPropNames(from))
      if (!__hasOwnProp.call(to, key) && key !== except)
        __defProp(to, key, { get: () => from[key], enumerable: !(desc = __getOwnPropDesc(from, key)) || desc.enumerable });
  }
  return to;
};
var __toESM = (mod, isNodeMode, target) => (target = mod != null ? __create(__getProtoOf(mod)) : {}, __copyProps(
  // If the importer is in node compatibility mode or this is not an ESM
  // file that has been converted to a CommonJS file using a Babel-
  // compatible transform (i.e. "__esModule" has not been set), then set
  // "default" to the CommonJS "module.exports" for node compatibility.
  isNodeMode || !mod || !mod.__esModule ? __defProp(target, "default", { value: mod, enumerable: true }) : target,
  mod
));
var __toCommonJS = (mod) => __copyProps(__defProp({}, "__esModule", { value: true }), mod);

// services/api/index.ts
var index_exports = {};
__export(index_exports, {
  ApiError: () => ApiError,
  Client: () => Client,
  JobHistory: () => JobHistory,
  UnreachableError: () => UnreachableError,
  fileOf: () => fileOf,
  isActive: () => isActive,
  isRefusal: () => isRefusal
});
module.exports = __toCommonJS(index_exports);

// services/api/errors.ts
var ApiError = class extends Error {
  constructor(problem, retryAfterSeconds = 0) {
    super(problem.detail);
    this.problem = problem;
    this.retryAfterSeconds = retryAfterSeconds;
  }
  problem;
  retryAfterSeconds;
  name = "ApiError";
};
var UnreachableError = class extends Error {
  name = "UnreachableError";
};
function isRefusal(error) {
  return error instanceof ApiError && error.problem.status < 500 && error.problem.status !== 429;
}

// services/api/events.ts
var import_stream = require("eventsource-parser/stream");

// services/compression/sources/resume.ts
async function* resuming(open, retry) {
  let items;
  const reopen = () => (items = open()).next();
  try {
    for (; ; ) {
      const next = await items?.next().catch(() => void 0) ?? await retry(reopen);
      if (next.done) return;
      yield next.value;
    }
  } finally {
    await items?.return();
  }
}

// services/api/events.ts
function isActive({ status }) {
  return status === "queued" || status === "running";
}
async function* messagesOf({ body }, signal) {
  if (!body) throw new UnreachableError("The gateway sent no stream.");
  const text = body.pipeThrough(new TextDecoderStream(), { signal });
  const reader = text.pipeThrough(new import_stream.EventSourceParserStream()).getReader();
  try {
    for (let next = await reader.read(); !next.done; next = await reader.read()) yield next.value;
  } finally {
    reader.cancel().catch(() => {
    });
  }
}
function followEvents(transport, id, signal, { after = 0, onConnection }) {
  const path = `/v1/jobs/${encodeURIComponent(id)}/events`;
  let lastId = String(after);
  const mayPass = (error) => !signal?.aborted && !isRefusal(error);
  async function* rest() {
    const init = { headers: { "last-event-id": lastId }, signal };
    const response = await transport.send(path, init).catch((error) => {
      if (mayPass(error)) onConnection?.(false);
      throw error;
    });
    onConnection?.(true);
    try {
      for await (const message of messagesOf(response, signal)) {
        const event = JSON.parse(message.data);
        lastId = message.id ?? lastId;
        yield event;
        if (!isActive(event)) return;
      }
    } catch {
      signal?.throwIfAborted();
    }
    onConnection?.(false);
    throw new UnreachableError(`The events of job ${id} broke off.`);
  }
  return resuming(rest, (attempt) => transport.patiently(attempt, mayPass));
}

// services/compression/data/limits.ts
var MAX_DATA_FILE_BYTES = 4 * 2 ** 30;

// services/compression/quantities.ts
var BYTE_UNITS = ["B", "kB", "MB", "GB", "TB"];
function powerOf(bytes) {
  const magnitude = Math.log10(Math.max(bytes, 1) / 0.99995);
  return Math.min(Math.floor(magnitude / 3), BYTE_UNITS.length - 1);
}
function formatBytes(bytes) {
  const power = powerOf(bytes);
  return `${(bytes / 1e3 ** power).toFixed(power === 0 ? 0 : 1)} ${BYTE_UNITS[power]}`;
}

// services/api/values.ts
var MAX_PATH_CHARACTERS = 255;
var BATCH = { files: 256, bytes: 4 * 2 ** 20 };

// services/api/limits.ts
function breachOf(kind, files, limits) {
  const isData = kind === "dataset";
  if (files.length > limits.files) {
    const fix2 = isData ? "Join them, such as into one JSONL file." : "Save larger shards.";
    return `There are ${files.length} files, and the limit is ${limits.files}. ${fix2}`;
  }
  const long = files.find(({ path }) => [...path].length > MAX_PATH_CHARACTERS);
  if (long) return `The path ${long.path} is over ${MAX_PATH_CHARACTERS} characters. Shorten it.`;
  const most = isData ? limits.dataFileBytes : limits.fileBytes;
  const large = files.find(({ bytes }) => bytes > most);
  if (!large) return void 0;
  const fix = isData ? "Give a sample of it." : "Save the model in smaller shards.";
  return `${large.path} is over the limit: a file may have at most ${formatBytes(most)}. ${fix}`;
}
function checkLimits(kind, files, limits) {
  const detail = breachOf(kind, files, limits);
  if (detail)
    throw new ApiError({ type: "about:blank", title: "Payload Too Large", status: 413, detail });
}

// services/api/pinning.ts
function isObject(value) {
  return typeof value === "object" && value !== null;
}
function pinnedAs(planned, request) {
  if (typeof request === "string") {
    const isSource = request.startsWith("hf:") && typeof planned === "string";
    return isSource ? planned : request;
  }
  if (Array.isArray(request) && Array.isArray(planned)) {
    return request.map((item, index) => pinnedAs(planned[index], item));
  }
  if (!isObject(request) || !isObject(planned)) return request;
  const fields = Object.entries(request).map(([key, item]) => [key, pinnedAs(planned[key], item)]);
  return Object.fromEntries(fields);
}

// services/api/transport.ts
var import_p_retry = __toESM(require("p-retry"));
var PASSING_STATUSES = [429, 503, 504];
var BACKOFF = { forever: true, minTimeout: 200, factor: 1.5, maxTimeout: 2e3, randomize: true };
async function problemOf(response) {
  const { status, statusText: title } = response;
  const fallback = { type: "about:blank", title, status, detail: `HTTP ${status} ${title}` };
  const given = await response.json().catch(() => ({}));
  return { ...fallback, ...given };
}
function retryAfterOf({ headers }) {
  const text = headers.get("retry-after") ?? "";
  const seconds = /^\d+$/.test(text) ? Number(text) : (Date.parse(text) - Date.now()) / 1e3;
  return seconds > 0 ? seconds : 0;
}
function unreachable(url, error) {
  const { message } = error.cause ?? error;
  return new UnreachableError(`Cannot reach the gateway at ${url} (${message}).`, { cause: error });
}
var Transport = class {
  constructor(url, token, { patienceSeconds = 60 }) {
    this.token = token;
    this.url = url.replace(/\/+$/, "");
    this.patienceSeconds = patienceSeconds;
  }
  token;
  url;
  patienceSeconds;
  /** Until the gateway has answered once, silence more likely means a wrong address. */
  hasAnswered = false;
  async send(path, init = {}) {
    const headers = { authorization: `Bearer ${this.token}`, ...init.headers };
    let response;
    try {
      response = await fetch(this.url + path, { ...init, headers, redirect: "error" });
    } catch (error) {
      init.signal?.throwIfAborted();
      throw unreachable(this.url, error);
    }
    this.hasAnswered = true;
    if (response.ok) return response;
    throw new ApiError(await problemOf(response), retryAfterOf(response));
  }
  async once(path, init = {}) {
    const response = await this.send(path, init);
    const text = await response.text().catch((error) => {
      init.signal?.throwIfAborted();
      throw unreachable(this.url, error);
    });
    return JSON.parse(text);
  }
  mayPass = (error) => error instanceof ApiError ? PASSING_STATUSES.includes(error.problem.status) : error instanceof UnreachableError && this.hasAnswered;
  /** Only the pauses use up the patience, since a request itself may take long before it breaks. */
  patiently(request, mayPass = this.mayPass) {
    let leftMs = 1e3 * this.patienceSeconds;
    let failedAt;
    function attempt() {
      if (failedAt !== void 0) leftMs -= performance.now() - failedAt;
      return request();
    }
    async function onFailedAttempt(error) {
      const askedMs = error instanceof ApiError ? 1e3 * error.retryAfterSeconds : 0;
      if (!mayPass(error) || askedMs >= leftMs) throw error;
      failedAt = performance.now();
      await new Promise((resolve) => setTimeout(resolve, askedMs));
    }
    return (0, import_p_retry.default)(attempt, { ...BACKOFF, onFailedAttempt });
  }
};

// services/api/sha256.ts
var import_hash_wasm = require("hash-wasm");
async function newSha256() {
  const native = globalThis.process?.getBuiltinModule?.("node:crypto");
  return native?.createHash("sha256") ?? (0, import_hash_wasm.createSHA256)();
}

// services/api/upload.ts
var MAX_PARTS = 1e4;
var PART_BYTES = 16 * 2 ** 20;
var MAX_ROUNDS = 3;
var SMALL_BYTES = 2 ** 18;
var FileUpload = class {
  constructor(client, file, options) {
    this.client = client;
    this.file = file;
    this.options = options;
    const size = Math.max(options.partBytes ?? PART_BYTES, Math.ceil(file.bytes / MAX_PARTS));
    for (let start = 0; start === 0 || start < file.bytes; start += size) {
      this.spans.push([start, Math.min(start + size, file.bytes)]);
    }
  }
  client;
  file;
  options;
  spans = [];
  report(activity, done) {
    const { path, bytes } = this.file;
    this.options.signal?.throwIfAborted();
    this.options.onProgress?.({ path, activity, done, bytes });
  }
  async measure() {
    const whole = await newSha256();
    const parts = [];
    for (const [start, end] of this.spans) {
      this.report("hashing", start);
      const content = await this.file.read(start, end);
      whole.update(content);
      if (this.spans.length === 1) continue;
      const part = await newSha256();
      part.update(content);
      parts.push(part.digest("hex"));
    }
    return {
      sha256: whole.digest("hex"),
      bytes: this.file.bytes,
      ...parts.length > 0 && { parts }
    };
  }
  async sendParts(hashes, missing) {
    const { client, file, options } = this;
    for (const [index, [start, end]] of this.spans.entries()) {
      if (!missing.delete(hashes[index])) continue;
      this.report("sending", start);
      const content = await file.read(start, end);
      await client.patiently(() => client.uploadBlob(content, hashes[index], options.signal));
    }
    this.report(hashes.length > 1 ? "joining" : "sending", file.bytes);
  }
  /** Gives the file's hash, once the gateway has checked what it holds against it. */
  async run() {
    const upload = await this.measure();
    for (let rounds = 0; rounds <= MAX_ROUNDS; ) {
      const { state, missing } = await this.client.advanceUpload(upload, this.options.signal);
      if (state === "complete") return upload.sha256;
      if (state === "joining") continue;
      await this.sendParts(upload.parts ?? [upload.sha256], new Set(missing));
      rounds++;
    }
    throw new Error(`The gateway keeps losing parts of ${this.file.path}. Check its store.`);
  }
};
function batchesOf(files) {
  const batches = [];
  let room = -1;
  for (const file of files) {
    if (file.bytes > room || batches.at(-1)?.length === BATCH.files) {
      batches.push([]);
      room = BATCH.bytes;
    }
    batches[batches.length - 1].push(file);
    room -= file.bytes;
  }
  return batches;
}
async function uploadBatch(client, files, { signal, onProgress }) {
  signal?.throwIfAborted();
  const contents = await Promise.all(files.map((file) => file.read(0, file.bytes)));
  const hashes = [];
  for (const content of contents) {
    const hash = await newSha256();
    hash.update(content);
    hashes.push(hash.digest("hex"));
  }
  const missing = new Set(await client.missingBlobs(hashes, signal));
  const unsent = contents.filter((_, at2) => missing.delete(hashes[at2]));
  if (unsent.length > 0) await client.uploadBlobs(unsent, signal);
  for (const { path, bytes } of files)
    onProgress?.({ path, activity: "sending", done: bytes, bytes });
  return hashes;
}
async function uploadFiles(client, files, options) {
  const isSmall = ({ bytes }) => bytes <= SMALL_BYTES;
  const sent = [];
  for (const batch of batchesOf(files.filter(isSmall))) {
    const hashes = await uploadBatch(client, batch, options);
    sent.push(...batch.map(({ path }, at2) => ({ path, sha256: hashes[at2] })));
  }
  for (const file of files.filter((one) => !isSmall(one))) {
    sent.push({ path: file.path, sha256: await new FileUpload(client, file, options).run() });
  }
  return sent;
}
function fileOf(path, content) {
  return {
    path,
    bytes: content.size,
    read: async (start, end) => new Uint8Array(await content.slice(start, end).arrayBuffer())
  };
}

// services/api/client.ts
function asJson(body, headers = {}) {
  return {
    method: "POST",
    headers: { "content-type": "application/json", ...headers },
    body: JSON.stringify(body)
  };
}
function withQuery(path, query) {
  const given = Object.entries(query).filter(([, value]) => value !== void 0 && value !== "");
  return `${path}?${new URLSearchParams(given).toString()}`;
}
var at = (collection, id) => `/v1/${collection}/${encodeURIComponent(id)}`;
function randomKey() {
  return crypto.getRandomValues(new Uint32Array(4)).join("-");
}
async function unlessMissing(request) {
  try {
    return await request;
  } catch (error) {
    if (error instanceof ApiError && error.problem.status === 404) return void 0;
    throw error;
  }
}
var Client = class {
  url;
  transport;
  constructor(url, token, options = {}) {
    this.transport = new Transport(url, token, options);
    this.url = this.transport.url;
  }
  /** Repeats what is safe to repeat, while the gateway or its servers are away. */
  patiently(request) {
    return this.transport.patiently(request);
  }
  json(path, init) {
    return this.patiently(() => this.transport.once(path, init));
  }
  identity() {
    return this.json("/v1/identity");
  }
  async methods() {
    return (await this.json("/v1/methods")).items;
  }
  async workers() {
    return (await this.json("/v1/workers")).items;
  }
  openApi() {
    return this.json("/openapi.json");
  }
  /** With no idempotency key, one is made, so that sending again cannot make a second job. */
  submit(recipe, idempotencyKey, priority = 0) {
    return this.postJob(recipe, { priority }, idempotencyKey);
  }
  postJob(recipe, query, idempotencyKey) {
    const headers = { "idempotency-key": idempotencyKey || randomKey() };
    return this.json(withQuery("/v1/jobs", query), asJson(recipe, headers));
  }
  /** Submits a job's recipe again, with the same commit of each hub source. Finished stages come from the cache. */
  async retry(id, idempotencyKey) {
    const { recipe, request, priority } = await this.job(id);
    return this.postJob(pinnedAs(recipe, request), { priority, retryOf: id }, idempotencyKey);
  }
  plan(recipe) {
    return this.json("/v1/plans", asJson(recipe));
  }
  job(id) {
    return this.json(at("jobs", id));
  }
  findJob(id) {
    return unlessMissing(this.job(id));
  }
  /** Lists jobs, newest first. */
  jobs(query = {}) {
    return this.json(withQuery("/v1/jobs", query));
  }
  cancel(id) {
    return this.json(`${at("jobs", id)}/cancel`, { method: "POST" });
  }
  async deleteJob(id) {
    await this.transport.send(at("jobs", id), { method: "DELETE" });
  }
  /** Every event of a job, from its first to its last, across broken connections. */
  events(id, signal, options = {}) {
    return followEvents(this.transport, id, signal, options);
  }
  /** Makes an artifact of files, and sends only those parts of them that the gateway lacks. */
  async upload({ files, ...description }, options = {}) {
    checkLimits(description.kind, files, await this.limits(options.signal));
    const sent = await uploadFiles(this, files, options);
    return this.createArtifact({ ...description, files: sent }, options.signal);
  }
  limits(signal) {
    return this.json("/v1/limits", { signal });
  }
  async missingBlobs(hashes, signal) {
    const init = { ...asJson({ hashes }), signal };
    return (await this.json("/v1/uploads/missing", init)).missing;
  }
  /** Sends small files in one request. */
  async uploadBlobs(contents, signal) {
    const sizes = contents.map(({ length }) => `bytes=${length}`).join("&");
    const headers = { "content-type": "application/octet-stream" };
    const init = { method: "POST", headers, body: new Blob(contents), signal };
    return (await this.json(`/v1/blobs/batch?${sizes}`, init)).items;
  }
  advanceUpload(upload, signal) {
    return this.json("/v1/uploads", { ...asJson(upload), signal });
  }
  /** Only Node takes the content as an iterable. */
  uploadBlob(content, sha256, signal) {
    const headers = { "content-type": "application/octet-stream" };
    const body = content instanceof Uint8Array ? new Blob([content]) : content;
    const init = { method: "POST", headers, body, duplex: "half", signal };
    return this.transport.once(withQuery("/v1/blobs", { sha256 }), init);
  }
  createArtifact(manifest, signal) {
    return this.json("/v1/artifacts", { ...asJson(manifest), signal });
  }
  artifact(id) {
    return this.json(at("artifacts", id));
  }
  findArtifact(id) {
    return unlessMissing(this.artifact(id));
  }
  /** Lists artifacts, newest first. */
  artifacts(query = {}) {
    return this.json(withQuery("/v1/artifacts", query));
  }
  /** Allows the use of a result that missed its floor. A job's id stands for its checkpoint. */
  acceptArtifact(id) {
    return this.json(`${at("artifacts", id)}/accept`, { method: "POST" });
  }
  async deleteArtifact(id) {
    await this.transport.send(at("artifacts", id), { method: "DELETE" });
  }
  createStack(stack) {
    return this.json("/v1/stacks", asJson(stack));
  }
  stack(id) {
    return this.json(at("stacks", id));
  }
  /** What `complete` can be asked for, newest first. */
  async models() {
    return (await this.json("/v1/models")).data;
  }
  /** Streams a completion. Leaving the loop, or the signal, stops it. */
  async *complete(request, signal) {
    const init = { ...asJson({ ...request, stream: true }), signal };
    for await (const { data } of messagesOf(
      await this.transport.send("/v1/completions", init),
      signal
    )) {
      if (data === "[DONE]") return;
      const chunk = JSON.parse(data);
      if ("error" in chunk) throw new Error(chunk.error.message);
      yield chunk;
    }
    throw new UnreachableError("The completion broke off.");
  }
  /** Says with whose token a project reads the hub. The default is the key's own project. */
  hubToken(project) {
    return this.json(withQuery("/v1/hub-token", { project }));
  }
  setHubToken(choice, project) {
    return this.json(withQuery("/v1/hub-token", { project }), { ...asJson(choice), method: "PUT" });
  }
  removeHubToken(project) {
    return this.json(withQuery("/v1/hub-token", { project }), { method: "DELETE" });
  }
  createKey(key) {
    return this.transport.once("/v1/keys", asJson(key));
  }
  keys(cursor) {
    return this.json(withQuery("/v1/keys", { cursor }));
  }
  revokeKey(id) {
    return this.json(at("keys", id), { method: "DELETE" });
  }
};

// services/compression/charts.ts
var ChartBook = class {
  byId = /* @__PURE__ */ new Map();
  /** The charts in the order of their first drawing. An unchanged chart stays the same object. */
  get charts() {
    return [...this.byId.values()];
  }
  add(chart) {
    if (chart.isWithdrawn) this.byId.delete(chart.id);
    else this.byId.set(chart.id, chart.kind === "series" ? this.extended(chart) : chart);
  }
  /** The points grow in place: copying them at each training step would be quadratic. */
  extended(series) {
    const earlier = this.byId.get(series.id);
    const points = earlier?.kind === "series" ? earlier.points : [];
    const from = series.points.at(0)?.[0] ?? Infinity;
    while (points.length > 0 && points[points.length - 1][0] >= from) points.pop();
    for (const point of series.points) points.push(point);
    return { ...series, points };
  }
};

// services/api/job-history.ts
var STATUS_WORDS = {
  queued: "was submitted",
  running: "started",
  succeeded: "succeeded",
  failed: "failed",
  cancelled: "was cancelled"
};
var JobHistory = class {
  /** How many events it has taken. */
  count = 0;
  status = "queued";
  /** The time of the latest event. */
  updatedAt = 0;
  steps;
  log = [];
  books;
  constructor({ stages }) {
    const names = ["prepare", ...stages.map(({ method }) => method), "evaluate"];
    this.steps = names.map((name) => {
      return {
        name,
        status: "queued",
        cached: false,
        fraction: 0,
        activity: "",
        figures: {},
        charts: []
      };
    });
    this.books = names.map(() => new ChartBook());
  }
  add(event) {
    const { time, status } = event;
    this.count++;
    [this.status, this.updatedAt] = [status, Date.parse(time)];
    if (event.type === "log") this.log.push({ time, level: event.level, message: event.message });
    else if (event.type === "status") this.say(event, `The job ${STATUS_WORDS[status]}.`);
    else this.addToStep(event);
    if (!isActive(event)) this.endSteps();
  }
  say({ time }, message) {
    this.log.push({ time, level: "info", message });
  }
  addToStep(event) {
    const [step, at2] = [this.steps[event.step], this.updatedAt];
    if (event.type === "chart") {
      this.books[event.step].add(event.chart);
      step.charts = this.books[event.step].charts;
    } else if (event.type === "progress") {
      const { fraction, activity, figures, secondsLeft } = event;
      if (activity !== step.activity) {
        this.say(event, `${step.name}: ${activity}`);
        step.figures = {};
      }
      Object.assign(step, { fraction, activity, figures: figures ?? step.figures });
      if (secondsLeft !== void 0) step.expectedAt = at2 + 1e3 * secondsLeft;
    } else if (event.state === "started") {
      this.say(event, `${step.name} ${step.startedAt ? "started again" : "started"}`);
      const fresh = { status: "running", fraction: 0, activity: "", expectedAt: void 0 };
      Object.assign(step, fresh, { startedAt: step.startedAt ?? at2 });
    } else {
      const cached = event.cached ?? false;
      this.say(event, `${step.name} finished${cached ? ", from the cache" : ""}`);
      Object.assign(step, { status: "succeeded", fraction: 1, cached, endedAt: at2 });
    }
  }
  endSteps() {
    for (const step of this.steps.filter(isActive)) {
      if (step.status === "running") [step.status, step.endedAt] = [this.status, this.updatedAt];
      else step.status = "cancelled";
    }
  }
};
// Annotate the CommonJS export names for ESM import in node:
0 && (module.exports = {
  ApiError,
  Client,
  JobHistory,
  UnreachableError,
  fileOf,
  isActive,
  isRefusal
});
