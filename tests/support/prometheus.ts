import { readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { parse, stringify } from "yaml";
import { answersOk } from "../../services/cli/embedded/platform";
import { freePort } from "../../services/cli/embedded/ports";
import { fromRoot } from "./paths";

export const infra = (path) => fromRoot("infra", path);

/** Adds a Prometheus with the deployment's own settings, but for its targets and its pace. */
export async function addPrometheus(cluster) {
  const config = parse(readFileSync(infra("prometheus/prometheus.yml"), "utf8"));
  const [gateway, worker] = config.scrape_configs;
  const workers = await cluster.client.workers();
  gateway.static_configs = [{ targets: [new URL(cluster.url).host] }];
  worker.static_configs = [
    { targets: workers.map(({ metricsPort }) => `127.0.0.1:${metricsPort}`) },
  ];
  for (const job of [gateway, worker]) delete job.dns_sd_configs;
  config.global = { scrape_interval: "500ms", evaluation_interval: "1s" };
  config.rule_files = config.rule_files.map((name) => infra(`prometheus/${name}`));

  const [path, keyFile] = ["prometheus.yml", "key"].map((name) => join(cluster.folder, name));
  gateway.authorization.credentials_file = keyFile;
  writeFileSync(keyFile, cluster.env.ESPALIER_METRICS_KEY);
  writeFileSync(path, stringify(config));

  const address = `127.0.0.1:${await freePort()}`;
  const data = join(cluster.folder, "prometheus");
  await cluster.add({
    name: "prometheus",
    program: "prometheus",
    args: [
      `--config.file=${path}`,
      `--storage.tsdb.path=${data}`,
      `--web.listen-address=${address}`,
    ],
    stopSignal: "TERM",
    isReady: () => answersOk(`http://${address}/-/ready`),
  });

  /** What a query gives now. */
  async function series(text) {
    const url = `http://${address}/api/v1/query?query=${encodeURIComponent(text)}`;
    const { data: found, error } = await (await fetch(url)).json();
    if (error) throw new Error(`${text}: ${error}`);
    return found.result.map(({ metric, value }) => ({ metric, value: Number(value[1]) }));
  }
  const query = async (text) => (await series(text)).map(({ value }) => value);
  return { series, query };
}
