import { Client } from "../../services/api/client";
import { eventually } from "./cli";

let projects = 0;

/** A client in a project of its own, whose cache is therefore empty. */
export async function newProject(operator, role = "admin") {
  const project = `project-${process.pid}-${Date.now()}-${projects++}`;
  const { secret } = await operator.createKey({ project, role });
  return Object.assign(new Client(operator.url, secret), { project, secret });
}

/** The name of the worker that runs a job's step. */
export function ownerOf(cluster, { id }, client) {
  return eventually(async () => {
    const owners = (await client.workers()).filter(
      ({ job, isHelping }) => job === id && !isHelping,
    );
    return owners.map(({ pid }) => cluster.nameOf(pid)).find(Boolean);
  });
}

/** A worker's metric, summed over the series whose labels hold `labels`. */
export async function metricOf(cluster, worker, name, labels = "") {
  const workers = await cluster.client.workers();
  const { metricsPort } = workers.find(({ pid }) => pid === cluster.pidOf(worker));
  const text = await (await fetch(`http://127.0.0.1:${metricsPort}/metrics`)).text();
  const series = text.split("\n").filter((line) => line.startsWith(name) && line.includes(labels));
  return series.reduce((total, line) => total + Number(line.split(" ").at(-1)), 0);
}
