import { Readable } from "node:stream";
import { Client } from "../../services/api/client";
import { runCli } from "../support/cli";
import { newProject } from "../support/cluster";
import {
  gateway,
  request,
  runJob,
  sharedClient,
  submit,
  untilTraining,
  uploaded,
  usePlatform,
} from "../support/platform";
import { expectRefusal } from "../support/problems";
import { endlessRecipe, tinyRecipe } from "../support/recipes";

usePlatform();

const recipe = tinyRecipe("olmoe", [{ method: "quantize", bits: 5 }]);
const bearer = ({ secret }) => ({ authorization: `Bearer ${secret}` });

test("the CLI makes, lists and revokes a key, which is shown only once", async () => {
  const made = await runCli(["keys", "create", "--project", "cli", "--role", "read"], gateway);
  const secret = made.stdout.trim();
  const own = { ...gateway, ESPALIER_TOKEN: secret };
  expect(await runCli(["jobs"], own)).toMatchObject({ code: 0, stdout: "No jobs yet.\n" });

  const listed = (await runCli(["keys", "list", "--json"], gateway)).stdout;
  expect(listed).not.toContain(secret);
  const { id } = JSON.parse(listed).items.find(({ project }) => project === "cli");
  expect((await runCli(["keys", "revoke", id], gateway)).code).toBe(0);
  await expectRefusal(new Client(sharedClient.url, secret).jobs(), 401);
});

test("each role reaches its routes, and no others", async () => {
  const { paths } = await (await request("/openapi.json")).json();
  const routes = Object.entries(paths).flatMap(([path, methods]) =>
    Object.keys(methods).map((method) => [method.toUpperCase(), path]),
  );
  const refused = async (role) => {
    const headers = bearer(await newProject(sharedClient, role));
    const found = [];
    for (const [method, path] of routes.filter(([, path]) => !path.includes("downloads"))) {
      const response = await request(path.replace(/{\w+}/g, "none"), { method, headers });
      await response.body?.cancel();
      if (response.status === 403) found.push(`${method} ${path}`);
    }
    return found.sort();
  };
  const managing = routes
    .filter(([method, path]) => method === "DELETE" || /^\/v1\/(keys|hub-token)/.test(path))
    .map((route) => route.join(" "));
  const changing = routes
    .filter(([method, path]) => !["GET", "HEAD"].includes(method) && !/plans|paths-info/.test(path))
    .map((route) => route.join(" "));
  expect(await refused("admin")).toEqual([]);
  expect(await refused("submit")).toEqual(managing.sort());
  expect(await refused("read")).toEqual([...new Set([...managing, ...changing])].sort());
});

describe("another project", () => {
  let owner, other, job;
  beforeAll(async () => {
    [owner, other] = [await newProject(sharedClient), await newProject(sharedClient)];
    job = await runJob(recipe, owner);
  });

  test("cannot list, read, follow, cancel or delete a project's jobs and artifacts", async () => {
    for (const list of ["/v1/jobs", "/v1/artifacts"]) {
      expect((await (await request(list, { headers: bearer(other) })).json()).items).toEqual([]);
    }
    for (const call of ["job", "cancel", "deleteJob"])
      await expectRefusal(other[call](job.id), 404);
    await expectRefusal(other.events(job.id).next(), 404);
    for (const call of ["artifact", "deleteArtifact"]) {
      await expectRefusal(other[call](job.checkpoint), 404);
    }
  });

  test("cannot use its artifacts, or its files by their hashes", async () => {
    await expectRefusal(other.submit(await uploaded(recipe, owner)), 422, /no artifact/);
    const { sha256 } = (await owner.artifact(job.checkpoint)).files[0];
    const askAs = ({ secret }) =>
      request(`/v1/blobs/${sha256}`, { headers: { authorization: `Bearer ${secret}` } });
    expect([(await askAs(owner)).status, (await askAs(other)).status]).toEqual([200, 404]);
    const manifest = { kind: "dataset", files: [{ path: "a.txt", sha256 }] };
    await expectRefusal(other.createArtifact(manifest), 422, /not been uploaded/);
    await expectRefusal(
      other.uploadBlob(Readable.from([Buffer.from("x")]), sha256),
      422,
      /SHA-256/,
    );
    await expectRefusal(other.createArtifact(manifest), 422, /not been uploaded/);
  });

  test("shares neither its cached stages nor its idempotency keys", async () => {
    const isCached = async (client) => (await runJob(recipe, client)).stages[0].cached;
    expect([await isCached(owner), await isCached(other)]).toEqual([true, false]);
    const send = async (client) => (await client.submit(await uploaded(recipe, client), "k")).id;
    expect(await send(owner)).not.toBe(await send(other));
  });

  test("sees that a worker is busy, and not with what", async () => {
    const running = await submit(endlessRecipe("olmoe"), owner);
    await untilTraining(running, owner);
    const [seen, hidden] = [await owner.workers(), await other.workers()];
    await owner.cancel(running.id);
    expect(seen).toMatchObject([{ job: running.id }]);
    expect(hidden).toMatchObject([{ job: null, isBusy: true }]);
  });

  test("cannot see, make or revoke its keys", async () => {
    const [key] = (await owner.keys()).items;
    expect((await other.keys()).items).toMatchObject([{ project: other.project }]);
    await expectRefusal(other.revokeKey(key.id), 404);
    await expectRefusal(other.createKey({ role: "read", project: owner.project }), 403);
  });
});
