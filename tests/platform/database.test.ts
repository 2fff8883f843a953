import { createHash } from "node:crypto";
import { chownSync, copyFileSync, readdirSync, readFileSync, statSync } from "node:fs";
import { join } from "node:path";
import pg from "pg";
import { embeddedPostgres } from "../../services/cli/embedded/postgres";
import { Service } from "../../services/cli/embedded/service";
import { Artifacts } from "../../services/platform/artifacts";
import { Cache } from "../../services/platform/cache";
import { openDatabase } from "../../services/platform/database/connection";
import { isDatabaseOutage } from "../../services/platform/database/errors";
import { migrate } from "../../services/platform/database/migrate";
import { Deletion } from "../../services/platform/deletion";
import { Jobs } from "../../services/platform/jobs";
import { Keys } from "../../services/platform/keys";
import { Leases } from "../../services/platform/leases";
import { Places } from "../../services/platform/queue-order";
import { selfSigned } from "../support/certificate";
import { eventually } from "../support/cli";
import { newFolder } from "../support/fixtures";
import { fromRoot } from "../support/paths";

let server, service, database;

beforeAll(async () => {
  const home = (process.env.ESPALIER_HOME = newFolder());
  server = await embeddedPostgres(home);
  service = new Service(server.spec, {
    logFile: join(home, "log"),
    detached: false,
    onRestart() {},
  });
  await service.ready(new AbortController().signal);
  // As when a gateway and its workers start together.
  [database] = await Promise.all([
    openDatabase(server.url),
    migrate(server.url),
    migrate(server.url),
  ]);
});

afterAll(async () => {
  await database.$disconnect();
  await service.stop();
  await server.cleanUp();
});

const WORKER = { id: "worker", device: "cpu", memoryBytes: 1 };
const emptyQueue = () => database.job.updateMany({ data: { status: "cancelled" } });
const jobsOf = (project) => new Jobs(database, { announce() {} }, project);
const jobIn = (project, name, rest = {}) =>
  jobsOf(project).create({ name, plan: {}, requestDigest: "d", ...rest });

const SQL_TYPES = {
  String: "text",
  "String[]": "_text",
  Int: "int4",
  BigInt: "int8",
  Float: "float8",
  Json: "json",
  DateTime: "timestamp",
  JobStatus: "JobStatus",
  Role: "Role",
  Boolean: "bool",
  "Float[]": "_float8",
};

function declaredInSchema() {
  const schema = readFileSync(fromRoot("prisma/schema.prisma"), "utf8");
  const [columns, indexes] = [[], []];
  for (const [, table, body] of schema.matchAll(/^model (\w+) \{([^}]*)^\}/gm)) {
    indexes.push(`${table}_pkey`);
    for (const [, name, type, optional, rest] of body.matchAll(
      /^ {2}(\w+) +([\w[\]]+)(\??)(.*)$/gm,
    )) {
      const isNullable = optional === "?" || type.endsWith("[]");
      const sqlType = rest.includes("@db.Timestamptz") ? "timestamptz" : SQL_TYPES[type];
      if (sqlType) columns.push(`${table}.${name} ${sqlType} ${isNullable ? "YES" : "NO"}`);
      if (rest.includes("@unique")) indexes.push(`${table}_${name}_key`);
    }
    for (const [, kind, names] of body.matchAll(/@@(index|unique)\(\[(.*)\]\)/g)) {
      const joined = names.replaceAll("(sort: Desc)", "").replaceAll(", ", "_");
      indexes.push(`${table}_${joined}_${kind === "index" ? "idx" : "key"}`);
    }
  }
  return { columns: columns.sort(), indexes: indexes.sort() };
}

test("the migrations make the columns and indexes that the schema declares", async () => {
  const columns = await database.$queryRaw`
    SELECT concat(table_name, '.', column_name, ' ', udt_name, ' ', is_nullable) AS line
    FROM information_schema.columns WHERE table_schema = 'public' AND table_name <> '_prisma_migrations'`;
  const indexes = await database.$queryRaw`
    SELECT indexname::text AS line
    FROM pg_indexes WHERE schemaname = 'public' AND tablename <> '_prisma_migrations'`;
  const lines = (rows) => rows.map(({ line }) => line).sort();
  expect({ columns: lines(columns), indexes: lines(indexes) }).toEqual(declaredInSchema());
});

test("a job's events have no gaps, its progress never falls, and a past step cannot write", async () => {
  const jobs = new Jobs(database, { announce() {} });
  const { id } = await jobs.create({ name: "a", plan: {}, requestDigest: "d" });
  const reports = [0.5, 0.2, 0.7, 0.1].map((progress) =>
    jobs.record({ id, step: 0 }, {}, { progress }),
  );
  expect(await Promise.all(reports)).toEqual([true, true, true, true]);
  expect(await jobs.record({ id, step: 0 }, {}, { steps: [{ by: "first" }] })).toBe(true);
  expect(await jobs.record({ id, step: 0 }, {}, { steps: [{ by: "second" }] })).toBe(false);
  expect(await jobs.record({ id }, {}, { status: "cancelled" })).toBe(true);
  expect(await jobs.record({ id }, {}, { status: "succeeded" })).toBe(false);

  const events = await jobs.eventsAfter(id, 0, 500);
  const progress = events.map(({ data }) => data.progress);
  expect(events.map(({ number }) => number)).toEqual([1, 2, 3, 4, 5, 6, 7]);
  expect(progress).toEqual(progress.toSorted());
  expect(await jobs.find(id)).toMatchObject({
    status: "cancelled",
    progress: 0.7,
    steps: [{ by: "first" }],
  });
});

test("jobs that arrive together keep their order, and one's fault is not another's", async () => {
  const jobs = new Jobs(database, { announce() {} });
  const create = (name, rest = {}) => jobs.create({ name, plan: {}, requestDigest: "d", ...rest });
  const made = await Promise.all([..."abc"].map((name) => create(name)));
  expect(made.toSorted((a, b) => a.serial - b.serial).map(({ name }) => name)).toEqual([..."abc"]);
  expect(await Promise.all(["none", made[1].id].map((id) => jobs.find(id)))).toEqual([
    undefined,
    made[1],
  ]);

  const mixed = await Promise.allSettled([create("good"), create("bad", { inputs: ["gone"] })]);
  expect(mixed).toMatchObject([{ value: { name: "good" } }, { reason: { code: "P2003" } }]);
});

test("a worker that stands still inside a transaction does not keep its job from another", async () => {
  await emptyQueue();
  const { id } = await jobIn("default", "held");
  const paused = await openDatabase(server.url, 500);
  let taken;
  const standStill = async (transaction) => {
    await transaction.job.update({ where: { id }, data: { name: "lost" } });
    taken = await eventually(() =>
      new Leases(database, 60).takeNext({ ...WORKER, id: "successor" }),
    );
    await transaction.job.update({ where: { id }, data: { worker: "paused" } });
  };
  // A paused process's own timers do not fire.
  const error = await paused.$transaction(standStill, { timeout: 600_000 }).catch((cause) => cause);

  expect(taken.job).toMatchObject({ name: "held", worker: "successor" });
  expect(isDatabaseOutage(error)).toBe(true);
  expect(await paused.job.findUnique({ where: { id } })).toMatchObject({ worker: "successor" });
  await paused.$disconnect();
}, 20_000);

describe("the queue", () => {
  const take = async () => (await new Leases(database, 60).takeNext(WORKER))?.job;
  const release = (job) => new Leases(database, 60).release(job, {});
  const placesOf = (jobs) => {
    const places = new Places(database, { recent: async () => [WORKER] });
    return Promise.all(jobs.map(({ id }) => places.of(id)));
  };
  beforeEach(emptyQueue);

  test("orders a project's jobs by priority, then begun before new, then by age", async () => {
    const low = await jobIn("a", "low", { priority: -100 });
    const [old, young] = [await jobIn("a", "old"), await jobIn("a", "young")];
    const begun = await jobIn("a", "begun");
    await database.job.update({ where: { id: begun.id }, data: { lease: 1 } });
    const high = await jobIn("a", "high", { priority: 100 });
    const large = await jobIn("a", "large", { priority: 100, cpuBytes: 2 });

    const order = [high, begun, old, young, low];
    expect(await placesOf([...order, large])).toMatchObject([
      ...order.map((job, at) => ({ place: at + 1, isOutranked: job !== high })),
      undefined,
    ]);
    for (const { name } of order) expect(await take()).toMatchObject({ name });
    expect(await take()).toBeUndefined();
  });

  test("gives projects turns, whatever their jobs' priorities", async () => {
    for (const name of "123") await jobIn("many", `many ${name}`, { priority: 100 });
    const first = await take();
    const late = [await jobIn("few", "few", { priority: -100 }), await jobIn("last", "last")];
    expect(await placesOf(late)).toMatchObject([
      { place: 1, hasOtherProjects: true },
      { place: 2 },
    ]);
    await release(first);

    const names = [];
    while (names.length < 6) {
      const job = await take();
      names.push(job.name);
      await release(job);
    }
    expect(names).toEqual(["few", "last", "many 1", "few", "last", "many 1"]);
  });

  test("gives workers that ask at once a job each", async () => {
    for (const name of "123456") await jobIn("a", name);
    const taken = await Promise.all([..."12345678"].map(take));
    expect(taken.flatMap((job) => job?.name ?? []).sort()).toEqual([..."123456"]);
  });
});

describe("cached text", () => {
  const deletion = () => new Deletion(database, { async sweep() {} }, "cache");
  const remember = ({ id }, text, rest = {}) =>
    new Cache(database, "cache").remember({ text }, async () => ({ text }), { jobId: id, ...rest });
  const cached = async () =>
    (await database.cacheEntry.findMany()).map(({ value }) => value.text).sort();
  beforeEach(() => database.cacheEntry.deleteMany());

  test("goes with the last job that used it, even if two are deleted at once", async () => {
    const jobs = await Promise.all([..."abc"].map((name) => jobIn("cache", name)));
    for (const job of jobs) await remember(job, "shared");
    await remember(jobs[0], "own");
    await remember(jobs[0], "download", { isPermanent: true });
    await emptyQueue();

    await deletion().job(jobs[0].id);
    expect(await cached()).toEqual(["download", "shared"]);
    await Promise.all(jobs.slice(1).map(({ id }) => deletion().job(id)));
    expect(await cached()).toEqual(["download"]);
  });

  test("goes with its data set, from the job's events too, and a late worker cannot add it", async () => {
    const { id } = await new Artifacts(database, {}, "cache").create("dataset", []);
    const [reader, other] = [
      await jobIn("cache", "a", { inputs: [id] }),
      await jobIn("cache", "b"),
    ];
    for (const job of [reader, other]) await remember(job, "of the model");
    await remember(reader, "private");
    const chart = { id: "continuations", rows: [["private \0"]] };
    await jobsOf("cache").record(reader, { type: "chart", chart });
    await emptyQueue();

    await deletion().artifact(id);
    expect(await remember(reader, "late")).toEqual({ value: { text: "late" }, cached: false });
    expect(await cached()).toEqual(["of the model"]);
    const events = await jobsOf("cache").eventsAfter(reader.id, 0, 10);
    expect(events.map(({ data }) => data.type)).toEqual(["status", "log"]);
    expect(JSON.stringify(events)).not.toContain("private");
  });
});

test("a key is stored only as its hash", async () => {
  const { secret } = await new Keys(database).create({ project: "p", name: "", role: "read" });
  const [{ row }] = await database.$queryRaw`SELECT key::text AS row FROM "ApiKey" key`;
  expect(row).not.toContain(secret.slice(4));
  expect(row).toContain(createHash("sha256").update(secret).digest("hex"));
});

test("a database of the first schema opens with its jobs and artifacts, and their links", async () => {
  await database.$executeRaw`CREATE DATABASE first`;
  const url = server.url.replace(/postgres$/, "first");
  const [input, output] = ["a", "b"].map((letter) => letter.repeat(24));
  const old = new pg.Client({ connectionString: url });
  await old.connect();
  await old.query(`
    ${readFileSync(fromRoot("prisma/migrations/0001_initial/migration.sql"), "utf8")}
    CREATE TABLE _prisma_migrations (id TEXT, checksum TEXT, migration_name TEXT,
      finished_at TIMESTAMPTZ, applied_steps_count INTEGER);
    INSERT INTO _prisma_migrations (migration_name) VALUES ('0001_initial');
    INSERT INTO "Artifact" (id, kind, digest, parents)
      VALUES ('${input}', 'model', 'd', '{}'), ('${output}', 'checkpoint', 'e', '{${input}}');
    INSERT INTO "CacheEntry" (key, value) VALUES ('text', '{"prompts": ["a"]}'), ('download', '"${input}"');
    INSERT INTO "ArtifactFile" VALUES ('${output}', 'config.json', 'hash', 7);
    INSERT INTO "Job" (id, name, status, plan, "checkpointId", "idempotencyKey", "requestDigest")
      VALUES ('old', 'Old', 'succeeded', '{"recipe": {"model": "artifact:${input}"}}', '${output}', 'k', 'r')`);
  await old.end();

  const upgraded = await openDatabase(url);
  const job = await new Jobs(upgraded, {}).findByKey("k");
  const artifact = await new Artifacts(upgraded, {}).get(job.checkpointId);
  const links = await upgraded.jobArtifact.findMany({ orderBy: { artifactId: "asc" } });
  const entries = await upgraded.cacheEntry.findMany();
  await upgraded.$disconnect();
  expect(entries).toMatchObject([{ key: "download" }]);
  expect(job).toMatchObject({ id: "old", name: "Old", status: "succeeded", request: null });
  expect(artifact).toMatchObject({
    name: "",
    parents: [input],
    files: [{ path: "config.json", bytes: 7 }],
  });
  expect(links).toEqual([
    { jobId: "old", artifactId: input, isOutput: false },
    { jobId: "old", artifactId: output, isOutput: true },
  ]);
});

async function connected(url, work) {
  const client = new pg.Client({ connectionString: url });
  await client.connect();
  return work(client).finally(() => client.end());
}

test.each([
  ["shop", "CREATE TABLE orders (id int)", "orders"],
  ["apart", "CREATE SCHEMA app; CREATE TABLE app.users (id int)", "app.users"],
  [
    "prisma",
    `CREATE TABLE "Job" (id int); CREATE TABLE _prisma_migrations (migration_name text);
     INSERT INTO _prisma_migrations VALUES ('0001_initial')`,
    '"Job"',
  ],
])("another program's database (%s) is refused, and left as it was", async (name, sql, table) => {
  await database.$executeRawUnsafe(`CREATE DATABASE ${name}`);
  const url = server.url.replace(/postgres$/, name);
  await connected(url, async (client) => {
    await client.query(sql);
    const relations = async () => (await client.query("SELECT FROM pg_class")).rowCount;
    const before = await relations();
    await expect(migrate(url)).rejects.toThrow(`another program's tables, such as ${table}.`);
    expect(await relations()).toBe(before);
  });
});

test("the limit on silence is each transaction's, and not the session's, which a pooler shares", async () => {
  const limit = (client) => client.$queryRaw`
    SELECT current_setting('idle_in_transaction_session_timeout') AS limit`;
  expect(await database.$transaction(limit)).toEqual([{ limit: "30s" }]);
  expect(await limit(database)).toEqual([{ limit: "0" }]);
});

test("a read-only server, and one with no connection free, are outages", async () => {
  const failureOf = (query) => query.then(() => new Error("none")).catch((error) => error);
  const writes = [
    (client) => client.hold.deleteMany(),
    (client) => client.$executeRaw`DELETE FROM "Hold"`,
  ];
  await database.$executeRaw`CREATE ROLE few LOGIN PASSWORD 'few' CONNECTION LIMIT 1`;
  await database.$executeRaw`CREATE DATABASE few OWNER few`;
  const url = server.url.replace(/\/\/.*@/, "//few:few@").replace(/postgres$/, "few");
  const limited = await openDatabase(url);
  await database.$executeRaw`ALTER ROLE few CONNECTION LIMIT 0`;
  for (const write of writes) {
    const readOnly = database.$transaction(async (transaction) => {
      await transaction.$executeRaw`SET TRANSACTION READ ONLY`;
      await write(transaction);
    });
    expect(isDatabaseOutage(await failureOf(readOnly))).toBe(true);
    expect(isDatabaseOutage(await failureOf(write(limited)))).toBe(true);
  }
  await limited.$disconnect();
  expect(isDatabaseOutage(await failureOf(database.$queryRaw`SELECT 1 / 0`))).toBe(false);
});

test("sslmode means what it does to psql", async () => {
  const { certFile, keyFile } = selfSigned();
  const data = join(process.env.ESPALIER_HOME, "postgres/data");
  for (const [name, file] of Object.entries({ "server.crt": certFile, "server.key": keyFile })) {
    copyFileSync(file, join(data, name));
    chownSync(join(data, name), statSync(data).uid, statSync(data).gid);
  }
  await database.$executeRaw`ALTER SYSTEM SET ssl = on`;
  await database.$executeRaw`SELECT pg_reload_conf()`;
  await eventually(async () => (await database.$queryRaw`SHOW ssl`)[0].ssl === "on", 10_000);

  const encrypted = await openDatabase(`${server.url}?sslmode=require`);
  const found = await encrypted.$queryRaw`SELECT ssl FROM pg_stat_ssl WHERE pid = pg_backend_pid()`;
  await encrypted.$disconnect();
  expect(found).toEqual([{ ssl: true }]);
  await migrate(`${server.url}?sslmode=verify-ca&sslrootcert=${certFile}`);
  for (const options of ["sslmode=verify-full", "sslmode=require&sslrootcert=system"]) {
    await expect(migrate(`${server.url}?${options}`)).rejects.toThrow(/self-signed.*DATABASE_URL/);
  }
});

test("a database that a newer release wrote is refused", async () => {
  await database.$executeRaw`
    INSERT INTO _prisma_migrations (id, checksum, migration_name) VALUES ('x', 'x', '9999_later')`;
  await expect(migrate(server.url)).rejects.toThrow(/newer release.*9999_later/);
});

describe("a search", () => {
  const PAGE = { limit: 50 };
  let jobs, artifacts, summer, winter, result;
  const found = async (list, search) =>
    (await list.list(PAGE, { search })).items.map(({ name }) => name);

  beforeAll(async () => {
    jobs = new Jobs(database, { announce() {} }, "searched");
    artifacts = new Artifacts(database, undefined, "searched");
    const files = (path) => [{ path, sha256: "0".repeat(64), bytes: 1 }];
    const model = await artifacts.create("model", files("a"), [], { name: "Ölmoe-base" });
    const create = (name, model, method, inputs) => {
      const plan = { recipe: { model, prompts: ["\0"], stages: [{ method }] } };
      return jobs.create({ name, plan, keywords: [model, method], inputs, requestDigest: "d" });
    };
    summer = await create("Été 100%", "hf:Qwen/Qwen3", "quantize");
    winter = await create("зима", "", "lr-qat", [model.id]);
    const made = { name: "Résultat", jobId: winter.id };
    result = await artifacts.create("checkpoint", files("b"), [model.id], made);
  });

  test("finds jobs and artifacts by name, model, method and id, in any case", async () => {
    for (const word of ["É", "éTÉ", "E\u0301", "%", "qwen3", "QUANTIZE  qwen", summer.id]) {
      expect([word, await found(jobs, word)]).toEqual([word, [summer.name]]);
    }
    for (const word of ["ЗИМА", "ölmoe", "lr-qat", result.id, `artifact:${result.id}`]) {
      expect([word, await found(jobs, word)]).toEqual([word, [winter.name]]);
    }
    for (const word of ["É", "lr-qat", winter.id, result.id]) {
      expect([word, await found(artifacts, word)]).toEqual([word, [result.name]]);
    }
    expect(await found(artifacts, "ÖLMOE")).toEqual([result.name, "Ölmoe-base"]);
    expect([await found(jobs, "_"), await found(jobs, "qwen lr-qat")]).toEqual([[], []]);
  });

  test("finds what was stored before the keywords were", async () => {
    const migration = readdirSync(fromRoot("prisma/migrations")).find((one) => /search/.test(one));
    const client = new pg.Client({ connectionString: server.url });
    await client.connect();
    await client.query(`ALTER TABLE "Job" DROP "keywords", DROP "retryOf";
      ALTER TABLE "Artifact" DROP "keywords";
      ${readFileSync(fromRoot(`prisma/migrations/${migration}/migration.sql`), "utf8")}`);
    await client.end();
    expect(await found(jobs, "été qwen3 quantize")).toEqual([summer.name]);
    expect(await found(jobs, "ЗИМА ölmoe lr-qat")).toEqual([winter.name]);
  });
});

test("a page knows its place in the list, and the way back", async () => {
  const jobs = new Jobs(database, { announce() {} }, "paged");
  await Promise.all(
    [..."abcde"].map((name) => jobs.create({ name, plan: {}, requestDigest: "d" })),
  );
  const { next: second } = await jobs.list({ limit: 2 });
  const { next: third } = await jobs.list({ limit: 2, cursor: second });
  const places = [undefined, second, third].map((cursor) => jobs.placeOf({ limit: 2, cursor }, {}));
  expect(await Promise.all(places)).toEqual([
    { total: 5, newer: 0, previous: null },
    { total: 5, newer: 2, previous: null },
    { total: 5, newer: 4, previous: second },
  ]);
});
