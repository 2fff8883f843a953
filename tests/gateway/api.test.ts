import Ajv from "ajv";
import { createHash, randomUUID } from "node:crypto";
import { METHODS } from "../../services/compression/recipe/methods";
import { Access } from "../../services/gateway/access";
import { eventually } from "../support/cli";
import { fileWith } from "../support/fixtures";
import { copyOfModel } from "../support/models";
import {
  finished,
  gateway,
  request,
  runJob,
  sharedClient,
  submit,
  uploaded,
  usePlatform,
} from "../support/platform";
import { expectProblem } from "../support/problems";
import { endlessRecipe, tinyRecipe } from "../support/recipes";

usePlatform();

const quick = tinyRecipe("olmoe", [{ method: "quantize", bits: 6 }]);
const endless = endlessRecipe("olmoe");

function post(path, body, headers = {}) {
  const text = typeof body === "string" ? body : JSON.stringify(body);
  return request(path, {
    method: "POST",
    body: text,
    headers: { "content-type": "application/json", ...headers },
  });
}

async function artifactOf(content, path = "a.txt") {
  const { sha256 } = await (await post("/v1/blobs", content)).json();
  return post("/v1/artifacts", { kind: "dataset", files: [{ path, sha256 }] });
}

describe("access", () => {
  test("every route in the OpenAPI document needs the key, but health checks and signed links", async () => {
    const { paths } = await (await request("/openapi.json")).json();
    const open = [];
    for (const [path, operations] of Object.entries({ ...paths, "/openapi.json": { get: {} } })) {
      for (const method of Object.keys(operations)) {
        const headers = { authorization: "Bearer wrong" };
        const { status } = await request(path.replace(/\{\w+\}/, "0".repeat(64)), {
          method,
          headers,
        });
        if (status !== 401) open.push(`${method} ${path} ${status}`);
      }
    }
    expect(Object.keys(paths)).toEqual(
      expect.arrayContaining(["/v1/jobs", "/v1/jobs/{id}/events"]),
    );
    expect(open.sort()).toEqual([
      "get /healthz 200",
      "get /readyz 200",
      "get /v1/downloads/archives/{id} 403",
      "get /v1/downloads/{sha256} 403",
      "head /v1/downloads/{sha256} 403",
    ]);
    await expectProblem(fetch(`${gateway.ESPALIER_URL}/v1/jobs`), 401, /Bearer/);
  });

  test("a file's link needs no key, serves ranges, and opens no other file", async () => {
    const [file] = (await (await artifactOf("Call me Ishmael.")).json()).files;
    const sha256 = createHash("sha256").update("Call me Ishmael.").digest("hex");
    expect(file).toMatchObject({ path: "a.txt", bytes: 16, sha256 });
    expect(await (await fetch(file.url)).text()).toBe("Call me Ishmael.");
    expect((await fetch(file.url, { method: "HEAD" })).headers.get("content-length")).toBe("16");

    const part = await fetch(file.url, { headers: { range: "bytes=8-" } });
    expect([part.status, part.headers.get("content-range"), await part.text()]).toEqual([
      206,
      "bytes 8-15/16",
      "Ishmael.",
    ]);
    await expectProblem(fetch(file.url, { headers: { range: "bytes=16-" } }), 416, /16 bytes/);

    const [other] = (await (await artifactOf("A secret.")).json()).files;
    await expectProblem(fetch(file.url.replace(file.sha256, other.sha256)), 403, /link/);
    await expectProblem(fetch(file.url.replace("expires=", "expires=1")), 403, /link/);
  });

  test("a link expires", () => {
    const access = new Access("key");
    const link = access.sign("a");
    expect(access.acceptsLink("a", link)).toBe(true);
    const clock = jest.spyOn(Date, "now").mockReturnValue(Date.now() + 3_601_000);
    expect(access.acceptsLink("a", link)).toBe(false);
    clock.mockRestore();
  });
});

describe("bad requests", () => {
  test.each(["../a", "/etc/passwd", "a/../../b", "a\\b", "a\u0000", ""])(
    "the path %j is refused",
    (path) => expectProblem(artifactOf("x", path), 422, /not allowed/),
  );

  test("a manifest may name only what was uploaded", () => {
    const files = [{ path: "a.txt", sha256: "1".repeat(64) }];
    return expectProblem(
      post("/v1/artifacts", { kind: "dataset", files }),
      422,
      /not been uploaded/,
    );
  });

  test("a recipe that cannot work is refused at submission, and makes no job", async () => {
    const good = await uploaded(quick);
    const before = (await sharedClient.jobs({ limit: 1 })).items;
    const send = (fields) => post("/v1/jobs", { ...good, ...fields });
    const sendFile = async (name, content) =>
      send(await uploaded({ ...quick, data: { calibration: fileWith(name, content) } }));

    await expectProblem(post("/v1/jobs", "{"), 400, /not valid JSON/);
    await expectProblem(request("/v1/jobs", { method: "POST" }), 400, /A recipe is an object/);
    await expectProblem(post("/v1/jobs", " ".repeat(300_000)), 413, /256 KiB/);
    await expectProblem(send({ stages: [{ method: "gptq" }] }), 400, /Unknown value "gptq"/);
    await expectProblem(
      send({ stages: [{ method: "evo-esap", sparsity: 0.95 }] }),
      422,
      /sparsity/,
    );
    await expectProblem(send({ model: quick.model }), 422, /reads no path or URL/);
    await expectProblem(send({ model: gateway.ESPALIER_URL }), 422, /reads no path or URL/);
    await expectProblem(send({ model: "hf:a/../b" }), 422, /not a hub name/);
    await expectProblem(send({ model: "artifact:missing" }), 422, /no artifact missing/);
    await expectProblem(send({ model: good.data.calibration.source }), 422, /is a dataset/);
    await expectProblem(
      send(await uploaded({ ...quick, model: copyOfModel("gpt2", { model_type: "t5" }) })),
      422,
      /"t5"/,
    );
    await expectProblem(sendFile("a.txt", ""), 422, /data\.calibration: a\.txt is empty/);
    await expectProblem(sendFile("a.jsonl", '{"text": "a"}\n{'), 422, /line 2/);
    expect((await sharedClient.jobs({ limit: 1 })).items).toEqual(before);
  });

  test.each([
    "/v1/jobs/none",
    "/v1/jobs/%00",
    "/v1/jobs/none/events",
    "/v1/artifacts/none",
    "/v1/none",
  ])("%s is not found", (path) => expectProblem(request(path), 404, /There is no/));
});

describe("jobs", () => {
  test("a plan predicts the result", async () => {
    const plan = await sharedClient.plan(await uploaded(quick));
    const { report, recipe } = await runJob(quick);
    expect(plan.recipe).toEqual(recipe);
    expect(plan.result.parameters).toBe(report.result.parameters);
    expect(plan.result.bytes / report.result.bytes).toBeCloseTo(1, 2);
  });

  test("a job's id stands for its checkpoint, in a recipe and among the models", async () => {
    const { id, checkpoint, request: recipe } = await runJob(quick);
    for (const model of [id, `artifact:${id}`, checkpoint]) {
      const plan = await sharedClient.plan({ ...recipe, model, stages: [] });
      expect(plan.recipe.model).toBe(`artifact:${checkpoint}`);
      expect(await (await request(`/v1/models/${model}`)).json()).toMatchObject({ id: model });
    }
  });

  test("an idempotency key makes one job, even when it is sent many times at once", async () => {
    const [recipe, headers] = [await uploaded(quick), { "idempotency-key": randomUUID() }];
    const responses = await Promise.all([1, 2, 3, 4].map(() => post("/v1/jobs", recipe, headers)));
    const jobs = await Promise.all(responses.map((response) => response.json()));
    expect(responses.map(({ status }) => status)).toEqual([202, 202, 202, 202]);
    expect(new Set(jobs.map(({ id }) => id)).size).toBe(1);
    await expectProblem(post("/v1/jobs", { ...recipe, seed: 1 }, headers), 422, /another recipe/);
  });

  test("events tell each step, resume after an id, and close after the last", async () => {
    const { id, events } = await runJob(
      tinyRecipe("olmoe", [{ method: "lr-qat", steps: 3, bits: 7 }]),
    );
    const progress = events.map((event) => event.progress);
    expect(progress).toEqual(progress.toSorted((a, b) => a - b));
    expect([events[0], events.at(-1)]).toMatchObject([
      { status: "queued", progress: 0 },
      { status: "succeeded", progress: 1 },
    ]);
    expect(events.flatMap((event) => event.figures?.step ?? [])).toEqual([1, 2, 3]);

    const headers = { "last-event-id": String(events.length - 2) };
    const rest = await (await request(`/v1/jobs/${id}/events`, { headers })).text();
    expect(rest.match(/^id: \d+$/gm)).toEqual([`id: ${events.length - 1}`, `id: ${events.length}`]);
  });

  test("lists come in pages, newest first", async () => {
    const ids = [];
    for (const name of ["one", "two", "<b>three</b>'; --"])
      ids.unshift((await runJob({ ...quick, name })).id);
    const first = await (await request("/v1/jobs?limit=2")).json();
    const second = await (await request(`/v1/jobs?limit=1&cursor=${first.next}`)).json();
    expect([...first.items, ...second.items].map(({ id }) => id)).toEqual(ids);
    expect(first.items[0].name).toBe("<b>three</b>'; --");
    const { items } = await (await request("/v1/artifacts?kind=checkpoint&limit=1")).json();
    expect(items[0].id).toBe(first.items[0].checkpoint);
  });

  test("cancelling stops a running job and a queued one, and frees the worker", async () => {
    const [running, queued] = [await submit(endless), await submit({ ...endless, seed: 1 })];
    for await (const event of sharedClient.events(running.id)) if (event.figures?.step === 2) break;
    const workers = async () => (await (await request("/v1/workers")).json()).items;
    expect(await workers()).toMatchObject([
      { job: running.id, pid: expect.any(Number), device: expect.any(String) },
    ]);

    expect(await sharedClient.job(running.id)).toMatchObject({
      waiting: null,
      worker: { pid: (await workers())[0].pid },
    });
    expect(await sharedClient.job(queued.id)).toMatchObject({
      waiting: {
        reason: "turn",
        place: 1,
        message: expect.stringMatching(/number 1 in the queue/),
      },
      worker: null,
    });

    for (const job of [queued, running]) {
      expect(await sharedClient.cancel(job.id)).toMatchObject({
        status: "cancelled",
        checkpoint: null,
      });
    }
    await eventually(async () => (await workers())[0].job === null);
    const next = await runJob(quick);
    expect((await sharedClient.cancel(next.id)).status).toBe("succeeded");
  });

  test("a failed job keeps its error and its log, and is not tried again", async () => {
    const job = await finished(await submit(tinyRecipe("gpt2-nan", [{ method: "evo-esap" }])));
    const message = expect.stringMatching(/c_fc\.weight holds NaN/);
    expect(job).toMatchObject({
      status: "failed",
      error: { kind: "input", step: "prepare", message },
    });
    expect(job.events.filter(({ type }) => type === "log")).toMatchObject([
      { level: "error", message },
    ]);
  });
});

test("the methods describe their options", async () => {
  const { items } = await (await request("/v1/methods")).json();
  expect(items.map(({ name }) => name)).toEqual(METHODS.map(({ name }) => name));
  const lrQat = items.find(({ name }) => name === "lr-qat");
  expect(lrQat.options.properties.bits).toMatchObject({ minimum: 2, maximum: 8, default: 4 });
});

describe("the OpenAPI document", () => {
  let document, operations;
  beforeAll(async () => {
    document = await sharedClient.openApi();
    operations = Object.values(document.paths).flatMap(Object.values);
  });

  test("gives each operation an id of its own, and requires nothing that has a default", () => {
    const ids = operations.map(({ operationId }) => operationId);
    expect(ids.filter((id, at) => !id || ids.indexOf(id) < at)).toEqual([]);
    const required = operations
      .flatMap(({ parameters = [] }) => parameters)
      .filter((one) => one.required);
    expect(required.filter(({ schema }) => "default" in schema)).toEqual([]);
    expect(document.components.schemas.Recipe.required).toEqual(["model"]);
    expect(JSON.stringify(document)).not.toMatch(/x-name|\{\*\}|\\p\{/i);
  });

  test("has named schemas that hold for real messages, the report included", async () => {
    const ajv = new Ajv({ strict: false, validateFormats: false }).addSchema(document, "api");
    const errorsIn = (name, value) =>
      ajv.validate(`api#/components/schemas/${name}`, value) ? [] : ajv.errors;
    const recipe = await uploaded(quick);
    const job = await sharedClient.job((await runJob(quick)).id);
    const messages = {
      Recipe: { model: recipe.model, stages: recipe.stages },
      PlanSummary: await sharedClient.plan(recipe),
      JobPage: { items: [job], next: null },
      Artifact: await sharedClient.artifact(job.checkpoint),
    };
    for (const [name, value] of Object.entries(messages)) expect(errorsIn(name, value)).toEqual([]);
    expect(
      errorsIn("Job", { ...job, report: { ...job.report, result: { kl: "low" } } }),
    ).not.toEqual([]);
    expect(errorsIn("QuantizeStage", { method: "quantize", bits: 99 })).not.toEqual([]);
  });
});
