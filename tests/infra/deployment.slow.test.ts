/** What can be checked of the deployment with no container engine. */
import { execFileSync } from "node:child_process";
import { existsSync, readdirSync, readFileSync } from "node:fs";
import { dirname, join } from "node:path";
import { parse } from "yaml";
import { LocalCluster } from "../../scripts/cluster/local-cluster";
import { pythonEnvironment } from "../../services/platform/install/python";
import { eventually } from "../support/cli";
import { fileWith, newFolder } from "../support/fixtures";
import { runJob, submit } from "../support/platform";
import { addPrometheus, infra } from "../support/prometheus";
import { endlessRecipe, tinyRecipe } from "../support/recipes";

const ROOT = infra("..");
const read = (path) => readFileSync(infra(path), "utf8");
const run = (program, ...args) =>
  execFileSync(program, args, {
    cwd: ROOT,
    encoding: "utf8",
    stdio: "pipe",
    env: { PATH: process.env.PATH },
  });

const compose = (envFile) =>
  parse(run("docker-compose", "--env-file", envFile, "--profile", "gpu", "config"));

const filledEnvironment = () =>
  fileWith(".env", read("example.env").replace(/^(\w+_(TOKEN|PASSWORD|KEY))=$/gm, "$1=secret"));

const panels = readdirSync(infra("grafana/dashboards")).flatMap(
  (name) => JSON.parse(read(`grafana/dashboards/${name}`)).panels,
);

test("compose refuses empty secrets, and with them builds images that run as non-root", () => {
  expect(() => compose(infra("example.env"))).toThrow(/see infra\/example\.env/);
  const { services } = compose(filledEnvironment());
  const stages = read("Dockerfile").split(/^FROM /m);
  const built = Object.values(services).flatMap(({ build }) => build?.target ?? []);
  expect(built).toEqual(["gateway", "worker", "worker-gpu"]);
  for (const target of built) {
    expect(stages.find((stage) => stage.includes(` AS ${target}\n`))).toMatch(/^USER 1000:1000$/m);
  }
  for (const [, sources] of read("Dockerfile").matchAll(/^COPY (?!--)(.*) \S+$/gm)) {
    for (const source of sources.split(" ")) {
      expect(existsSync(join(ROOT, source))).toBe(true);
      expect(read("../.dockerignore")).toContain(`!${source}\n`);
    }
  }
});

test("compose pins its images, and gives the admin key to the gateway alone", () => {
  const settings = readFileSync(filledEnvironment(), "utf8")
    .replace("ESPALIER_TOKEN=secret", "ESPALIER_TOKEN=the-admin-key")
    .replace("ESPALIER_PUBLIC_URL=", "ESPALIER_PUBLIC_URL=https://espalier.test");
  const { gateway, ...others } = compose(fileWith(".env", settings)).services;
  expect(gateway.environment).toMatchObject({
    ESPALIER_TOKEN: "the-admin-key",
    ESPALIER_METRICS_KEY: others.prometheus.environment.METRICS_KEY,
    ESPALIER_PUBLIC_URL: "https://espalier.test",
  });
  expect(JSON.stringify(others)).not.toContain("the-admin-key");
  for (const image of Object.values(others).flatMap((service) => service.image ?? []))
    expect(image).toMatch(/:v?\d[\d.]*$|@sha256:\w{64}$/);
});

test("compose gives Grafana its dashboards, and the data source that they name", () => {
  const { volumes } = compose(filledEnvironment()).services.grafana;
  const [provider] = parse(read("grafana/provisioning/dashboards/espalier.yml")).providers;
  expect(volumes).toContain(`${infra("grafana/provisioning")}:/etc/grafana/provisioning:ro`);
  expect(volumes).toContain(`${infra("grafana/dashboards")}:${provider.options.path}:ro`);
  const [{ type, uid }] = parse(
    read("grafana/provisioning/datasources/prometheus.yml"),
  ).datasources;
  for (const { datasource } of panels) expect(datasource).toEqual({ type, uid });
});

test("the deployments and the service fit Kubernetes' schema", async () => {
  const python = await pythonEnvironment("kubernetes-validate", ["kubernetes-validate==1.37.0"]);
  const files = ["account.yaml", "gateway.yaml", "workers.yaml"].map((name) =>
    infra(`kubernetes/${name}`),
  );
  const report = run(join(dirname(python), "kubernetes-validate"), "--strict", ...files);
  expect(report.match(/passed/g)).toHaveLength(4);
});

test("each alert fires when it should, and not before", () => {
  expect(run("promtool", "test", "rules", join(__dirname, "alerts.yml"))).toMatch(/SUCCESS/);
  const tested = readFileSync(join(__dirname, "alerts.yml"), "utf8");
  for (const { alert } of parse(read("prometheus/alerts.yml")).groups[0].rules)
    expect(tested).toContain(alert);
});

describe("the same layout as plain processes, under Prometheus", () => {
  let cluster, prometheus;
  const untilIs = (text, expected) =>
    eventually(async () => String(await prometheus.query(text)) === String(expected), 60_000);

  beforeAll(async () => {
    cluster = await LocalCluster.start(newFolder(), { ESPALIER_METRICS_KEY: "only-for-metrics" });
    await cluster.addWorker("worker");
    prometheus = await addPrometheus(cluster);
    await untilIs("sum(up)", 2);
    const stages = [{ method: "evo-esap" }, { method: "lr-qat", steps: 4, ranges: "minmax" }];
    for (let time = 0; time < 2; time++) await runJob(tinyRecipe("olmoe", stages), cluster.client);
    await untilIs('espalier_stage_seconds_count{stage="evaluate"}', 2);
  });
  afterAll(() => cluster.stop());

  test("the key that Prometheus has opens nothing but the metrics", async () => {
    const headers = { authorization: `Bearer ${cluster.env.ESPALIER_METRICS_KEY}` };
    const statusOf = async (path) => (await fetch(cluster.url + path, { headers })).status;
    expect([await statusOf("/metrics"), await statusOf("/v1/jobs")]).toEqual([200, 401]);
  });

  test("Prometheus accepts its configuration as it is shipped", () => {
    expect(
      run("promtool", "check", "config", "--syntax-only", infra("prometheus/prometheus.yml")),
    ).toMatch(/SUCCESS/);
  });

  test.each([
    "espalier_jobs_submitted_total",
    "espalier_queue_wait_seconds_count",
    'espalier_stage_seconds_sum{stage="evo-esap"}',
    "rate(espalier_candidates_total[1m])",
    "rate(espalier_tokens_total[1m])",
    'espalier_cache_lookups_total{work="stage", outcome="hit"}',
    'espalier_device_memory_bytes{state="used"}',
  ])("%s shows the jobs", async (text) => {
    expect((await prometheus.query(text))[0]).toBeGreaterThan(0);
  });

  test.each(panels)("Grafana's panel $title has data, and its legend's labels", async (panel) => {
    for (const { expr, legendFormat = "" } of panel.targets) {
      const text = expr.replace(/\$__(rate_interval|range)/g, "5m");
      const labels = [...legendFormat.matchAll(/{{(\w+)}}/g)].map(([, label]) => label);
      const found = await prometheus.series(text);
      expect(found.some(({ value }) => Number.isFinite(value))).toBe(true);
      for (const { metric } of found)
        expect(Object.keys(metric)).toEqual(expect.arrayContaining(labels));
    }
  });

  test("every metric that an alert names exists, and no alert is raised", async () => {
    for (const name of new Set(read("prometheus/alerts.yml").match(/espalier_\w+/g))) {
      expect([name, (await prometheus.query(name)).length > 0]).toEqual([name, true]);
    }
    await untilIs("ALERTS", []);
  });

  test("the scaler's query asks for a worker for each unfinished job", async () => {
    const { query } = parse(read("kubernetes/scaling.yaml")).spec.triggers[0].metadata;
    const jobs = [];
    while (jobs.length < 3) jobs.push(await submit(endlessRecipe("gpt2"), cluster.client));
    await untilIs(query, 3);
    await untilIs("espalier_queue_depth", 2);
    for (const { id } of jobs) await cluster.client.cancel(id);
    await untilIs(query, 0);
  });

  test("a lost server raises its alert", async () => {
    await cluster.remove("s3");
    await untilIs('ALERTS{alertname="EspalierServerUnreachable", server="store"}', 1);
  });
});
