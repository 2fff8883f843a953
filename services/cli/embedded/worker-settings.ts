/** Divides this machine's GPUs, cores and host memory between its workers. */
import { availableParallelism } from "node:os";
import { visibleGpus } from "../../platform/gpus";
import { setting, SettingError } from "../../platform/settings";
import { hostMemory } from "../../platform/sizes";

/** Gives each worker's environment variables. By default there are as many workers as the GPUs make. */
export async function workerSettings(asked?: number): Promise<NodeJS.ProcessEnv[]> {
  const [gpus, ranks] = [await visibleGpus(), setting("ESPALIER_RANKS")];
  const most = Math.floor(gpus.length / ranks);
  const workers = asked ?? Math.max(most, 1);
  if (gpus.length > 0 && workers > most) {
    throw new SettingError(
      `Each rank of each worker needs a GPU of its own, which makes ${workers * ranks}, and there are ${gpus.length}. ` +
        "Run fewer workers, or lower ESPALIER_RANKS.",
    );
  }
  if (workers === 1) return [{}];
  const threads = Math.max(1, Math.floor(availableParallelism() / (workers * ranks)));
  return Array.from({ length: workers }, (_, worker) => ({
    OMP_NUM_THREADS: setting("OMP_NUM_THREADS") ?? String(threads),
    ...(gpus.length > 0 && {
      CUDA_VISIBLE_DEVICES: gpus.slice(worker * ranks, (worker + 1) * ranks).join(),
      ESPALIER_HOST_MEMORY: String(setting("ESPALIER_HOST_MEMORY") ?? hostMemory(workers)),
    }),
  }));
}
