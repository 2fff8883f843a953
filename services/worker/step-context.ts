import type { Progress } from "../compression/progress";
import type { Plan } from "../compression/recipe/plan-recipe";
import { readOutputs, type StepOutput } from "../compression/recipe/steps";
import { readPlan } from "../compression/recipe/stored-plan";
import type { Peers } from "../compression/stage/peers";
import type { Savepoints } from "../compression/stage/savepoints";
import { Session, type SessionSettings } from "../compression/tensor/session";
import type { Job } from "../platform/jobs";
import { hostMemory } from "../platform/sizes";
import type { Profile } from "../platform/worker-registry";
import { JobData } from "./job-data";
import { JobStorage } from "./job-storage";
import { nextStepMemory } from "./step-memory";
import type { StepMeter } from "./step-meter";
import type { WorkerContext } from "./worker-context";
import { Workspace } from "./workspace";

export interface StepContext {
  storage: JobStorage;
  plan: Plan;
  /** The earlier steps' outputs. The first has the original model, and the last this step's input. */
  outputs: readonly StepOutput[];
  workspace: Workspace;
  data: JobData;
  progress: Progress;
  meter: StepMeter;
  signal: AbortSignal;
  /** Whether the step's models keep one block in memory at a time. */
  isOffloaded: boolean;
  /** Whether each rank keeps a share of the frozen weights in training. */
  isSharded: boolean;
  profile: Profile;
  /** The saved state of work with these inputs. State that was saved for other inputs is not seen. */
  savepoints?: (inputs: object) => Savepoints;
  peers?: Peers;
  /** Writes a warning to the job's log at once, and not to its report. */
  warn?: (message: string) => void;
  /** Work that comes from the cache never calls this, and so never waits for the sidecar. */
  inSession<T>(work: (session: Session) => Promise<T>): Promise<T>;
}

/** Lays out a job's next step on this worker. The caller removes the workspace afterwards. */
export async function openStep(
  worker: WorkerContext,
  job: Job,
  { meter, progress, signal }: Pick<StepContext, "meter" | "progress" | "signal">,
): Promise<StepContext> {
  const { platform, metrics, link } = worker;
  const [plan, outputs] = [readPlan(job.plan), readOutputs(job.steps)];
  const storage = new JobStorage(platform, job, metrics, signal);
  const use = nextStepMemory(job, worker.self);
  const { isOffloaded } = use;
  const workspace = await Workspace.create(platform.scratch, storage, meter);
  const { device, ranks } = worker.self;
  const hostBytes = (platform.settings.ESPALIER_HOST_MEMORY ?? hostMemory()) / ranks;
  const settings: SessionSettings = {
    ...use,
    hostBytes: device === "cpu" ? undefined : hostBytes,
    shardFolder: use.isSharded ? await workspace.newFolder() : undefined,
    isShortOfMemory: job.tokensPerBatch !== null,
    onWork: (kind, count) => metrics[kind].inc(count),
  };
  return {
    storage,
    plan,
    outputs,
    data: new JobData(storage, plan, worker.samples.of(job.id), outputs.at(0)),
    workspace,
    progress,
    meter,
    signal,
    isOffloaded,
    isSharded: use.isSharded,
    profile: worker.self,
    inSession: (work) =>
      link.use(signal, (sidecar) =>
        Session.run(sidecar, signal, work, (usage) => meter.add(usage), settings),
      ),
  };
}
