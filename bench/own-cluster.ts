import { mkdtemp, rm } from "node:fs/promises";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { LocalCluster } from "../scripts/cluster/local-cluster";

/** An empty cluster on loopback, whose workers will have one thread each. */
export async function withCluster<T>(
  settings: NodeJS.ProcessEnv,
  work: (cluster: LocalCluster) => Promise<T>,
): Promise<T> {
  const folder = await mkdtemp(join(tmpdir(), "espalier-cluster-"));
  const cluster = await LocalCluster.start(folder, settings);
  try {
    return await work(cluster);
  } finally {
    await cluster.stop();
    await rm(folder, { recursive: true, force: true });
  }
}
