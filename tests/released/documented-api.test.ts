/** The routes, options, metrics and client calls in the released docs, on a running platform. */
import { createHash } from "node:crypto";
import { openAsBlob } from "node:fs";
import {
  ApiError,
  Client,
  fileOf,
  JobHistory,
  UnreachableError,
} from "../../services/api/generated/client";
import { freePort } from "../../services/cli/embedded/ports";
import { platform, request, usePlatform } from "../support/platform";
import { documented, released, TEXTS } from "./release";
import { COMPLETION, recipeOf } from "./requests";

usePlatform();

const called = new Set();
let client;
let recipe;
let job;
let history;

function uploadFrozen(folder) {
  const files = Object.entries(released.files(folder));
  return client.upload({
    kind: "model",
    name: folder,
    files: files.map(([path, bytes]) => fileOf(path, new Blob([bytes]))),
  });
}

// The example of the client's page, on a tiny model.
beforeAll(async () => {
  client = new Client(platform.url, platform.token, { patienceSeconds: 60 });
  for (const name of documented.client) {
    const call = client[name].bind(client);
    client[name] = (...args) => called.add(name) && call(...args);
  }
  const files = [fileOf("text.txt", await openAsBlob(TEXTS.calibration))];
  const text = `artifact:${(await client.upload({ kind: "dataset", files })).id}`;
  const model = `artifact:${(await uploadFrozen("models/llama")).id}`;
  const stages = [{ method: "quantize", bits: 8 }];
  recipe = recipeOf(model, { calibration: text, heldOut: text }, stages, { name: "8 bits" });
  const submitted = await client.submit(recipe, "released", 3);
  history = new JobHistory(submitted);
  for await (const event of client.events(submitted.id)) history.add(event);
  job = await client.job(submitted.id);
});

/** The paths of all the fields in a value, with lists joined. */
function fieldsOf(value, path = "") {
  if (Array.isArray(value)) return value.flatMap((item) => fieldsOf(item, `${path}[]`));
  if (value === null || typeof value !== "object") return [];
  return Object.entries(value).flatMap(([key, inner]) => [
    `${path}.${key}`,
    ...fieldsOf(inner, `${path}.${key}`),
  ]);
}

test("a job and its report have the fields that they had", () => {
  const { jobs } = released.json("recorded/platform/views.json");
  const earlier = jobs.find(({ name }) => name === "below the floor");
  const fields = new Set(fieldsOf(job));
  // The sidecar's calls and a recipe's own settings are no fixed fields.
  const isFixed = (field) =>
    !/\.(sidecar|floor|error)\.|\.floor$|^\.request\.stages\[\]\./.test(field);
  expect(fieldsOf(earlier).filter((field) => isFixed(field) && !fields.has(field))).toEqual([]);
});

test("the client's calls work as its page says", async () => {
  expect(history.status).toBe("succeeded");
  expect(history.steps.length).toBeGreaterThan(0);
  expect(history.log).toEqual(expect.any(Array));
  expect(await client.submit(recipe, "released", 3)).toMatchObject({ id: job.id, priority: 3 });

  const again = await client.retry(job.id);
  const { signal } = new AbortController();
  const [events, later, onConnection] = [[], [], jest.fn()];
  for await (const event of client.events(again.id)) events.push(event);
  for await (const event of client.events(again.id, signal, { after: 2, onConnection })) {
    later.push(event);
  }
  expect(later).toEqual(events.slice(2));
  expect(onConnection).toHaveBeenCalled();
  expect((await client.job(again.id)).report.stages[0].cached).toBe(true);

  const onProgress = jest.fn();
  const files = [fileOf("new.txt", new Blob([again.id]))];
  const named = await client.upload(
    { kind: "dataset", name: "new", files },
    { onProgress, signal },
  );
  expect(named.name).toBe("new");
  expect(onProgress).toHaveBeenCalled();

  let text = "";
  for await (const { choices } of client.complete(
    { model: job.checkpoint, ...COMPLETION },
    signal,
  )) {
    text += choices[0].text;
  }
  expect(text).not.toBe("");
  expect([...called].sort()).toEqual(documented.client.toSorted());
});

test("the client's errors are as its page says", async () => {
  const stages = [{ method: "quantize", bits: 99 }];
  const refusal = await client.submit({ ...recipe, stages }).catch((error) => error);
  expect(refusal).toBeInstanceOf(ApiError);
  expect(refusal.problem).toMatchObject({
    status: 400,
    detail: expect.any(String),
    field: "stages[0].bits",
  });
  const absent = new Client(`http://127.0.0.1:${await freePort()}`, "key");
  await expect(absent.job(job.id)).rejects.toBeInstanceOf(UnreachableError);
});

test("each method's schema has the options of its page", async () => {
  const methods = await client.methods();
  for (const [method, options] of Object.entries(documented.options)) {
    const { properties } = methods.find(({ name }) => name === method).options;
    expect([method, options.filter((option) => !(option in properties))]).toEqual([method, []]);
  }
});

test("the gateway and the worker have the metrics", async () => {
  const [{ metricsPort }] = await client.workers();
  const answers = [
    await request("/metrics"),
    await fetch(`http://127.0.0.1:${metricsPort}/metrics`),
  ];
  const text = (await Promise.all(answers.map((answer) => answer.text()))).join("\n");
  const missing = documented.metrics.filter((name) => !text.includes(`# TYPE espalier_${name} `));
  expect(missing).toEqual([]);
});

test("every route is in the OpenAPI document, and answers", async () => {
  const { paths } = await (await request("/openapi.json")).json();
  const answered = new Set();

  async function call(route, { status = 200, body, query = "", ...parameters } = {}) {
    const [method, template] = route.split(" ");
    const path = template.replace(/\{(\w+)\}|…/, (_, name = "rest") => parameters[name]);
    const isJson = typeof body === "object";
    const response = await request(path + query, {
      method,
      headers: body && { "content-type": `application/${isJson ? "json" : "octet-stream"}` },
      body: isJson ? JSON.stringify(body) : body,
    });
    const text = await response.text();
    expect({ route, status: response.status, text }).toMatchObject({ route, status });
    answered.add(route);
    return response.headers.get("content-type")?.includes("json") ? JSON.parse(text) : text;
  }

  const text = `A text for ${job.id}.`;
  const sha256 = createHash("sha256").update(text).digest("hex");
  await call("POST /v1/blobs", { body: text, query: `?sha256=${sha256}`, status: 201 });
  await call("GET /v1/blobs/{sha256}", { sha256 });
  const upload = { sha256, bytes: text.length, parts: [sha256] };
  expect((await call("POST /v1/uploads", { body: upload })).state).toBe("complete");
  const manifest = { kind: "dataset", name: "text", files: [{ path: "text.txt", sha256 }] };
  const artifact = await call("POST /v1/artifacts", { body: manifest, status: 201 });
  const listed = await call("GET /v1/artifacts", { query: "?kind=dataset&search=text&limit=1" });
  expect(listed.items).toMatchObject([{ id: artifact.id }]);
  await call("GET /v1/artifacts/{id}", { id: artifact.id });
  await call("DELETE /v1/artifacts/{id}", { id: artifact.id, status: 204 });

  expect((await call("POST /v1/plans", { body: recipe })).memoryBytes).toBeGreaterThan(0);
  const { id } = await call("POST /v1/jobs", { body: recipe, query: "?priority=1", status: 202 });
  await call("POST /v1/jobs/{id}/cancel", { id });
  expect(await call("GET /v1/jobs/{id}/events", { id })).toContain('"type":"status"');
  await call("GET /v1/jobs/{id}", { id });
  const query = `?status=succeeded&search=${job.id}&artifact=${job.checkpoint}&details=false`;
  expect((await call("GET /v1/jobs", { query })).items).toMatchObject([{ id: job.id }]);
  await call("DELETE /v1/jobs/{id}", { id, status: 204 });

  const members = {};
  for (const name of ["lora", "lora-quant", "delta-2-bits"]) {
    members[name] = (await uploadFrozen(`checkpoints/${name}`)).id;
  }
  const stack = await call("POST /v1/stacks", { body: { name: "three", members }, status: 201 });
  expect((await call("GET /v1/stacks/{id}", { id: stack.id })).members).toHaveLength(3);
  const model = `${stack.id}:delta-2-bits`;
  const { choices } = await call("POST /v1/completions", { body: { model, ...COMPLETION } });
  expect(choices[0].text).toBe(released.json("recorded/delta-2-bits.json").completion.text);
  await call("GET /v1/models");
  await call("GET /v1/models/{id}", { id: model });

  const repository = `api/models/espalier/${job.id}`;
  const file = `espalier/${job.id}/resolve/main/config.json`;
  for (const rest of [repository, `${repository}/revision/main`, `${repository}/tree/main`, file]) {
    await call("GET /hub/…", { rest });
  }

  const newKey = { role: "read", project: "released", name: "ci" };
  const key = await call("POST /v1/keys", { body: newKey, status: 201 });
  await call("DELETE /v1/keys/{id}", { id: key.id });
  for (const path of ["keys", "methods", "identity", "workers"]) await call(`GET /v1/${path}`);
  for (const path of ["metrics", "healthz", "readyz"]) await call(`GET /${path}`);

  expect([...answered].sort()).toEqual(documented.routes.toSorted());
  const isDescribed = (route) => {
    const [method, path] = route.replace("…", "api/models/{owner}/{id}").split(" ");
    return paths[path]?.[method.toLowerCase()];
  };
  // The release left its metrics out of the document too.
  const described = documented.routes.filter((route) => route !== "GET /metrics");
  expect(described.filter((route) => !isDescribed(route))).toEqual([]);
});
