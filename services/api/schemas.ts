/** The public API's messages. They give the gateway its validation and OpenAPI, and clients their types. */
import { Type, type Static, type TSchema } from "@sinclair/typebox";
import type { Chart } from "../compression/charts";
import type { DataRole } from "../compression/data/roles";
import type { PlanSummary as Summary } from "../compression/recipe/plan-summary";
import type { Report } from "../compression/recipe/report";
import type { Recipe } from "../compression/recipe/schema";
import type { DataSpec } from "../compression/stage/data-options";
import { choice } from "../compression/stage/options";
import {
  ARTIFACT_KINDS,
  JOB_STATUSES,
  MAX_PRIORITY,
  MAX_FILES,
  MAX_PATH_CHARACTERS,
  ROLES,
} from "./values";

export const nullable = <Schema extends TSchema>(schema: Schema) =>
  Type.Union([schema, Type.Null()]);
export const described = <Schema extends TSchema>(schema: Schema, description: string): Schema => ({
  ...schema,
  description,
});
/** An object that is sent as it is. The OpenAPI document describes it by the schema of that `name`. */
const document = <Shape>(description: string, name?: string) =>
  Type.Unsafe<Shape>({ type: "object", additionalProperties: true, description, "x-name": name });
export const pageOf = <Item extends TSchema>(item: Item) =>
  Type.Object({ items: Type.Array(item), next: nullable(Type.String()) });

/** Where a page stands in its list. A page has this if its query has `count`. */
const PagePlace = Type.Object({
  total: Type.Integer({ description: "How many items match, on all pages." }),
  newer: Type.Integer({ description: "How many of them come before this page." }),
  previous: nullable(
    Type.String({ description: "The cursor of the page before. Null if that is the first." }),
  ),
});
export const countedPageOf = <Item extends TSchema>(item: Item) =>
  Type.Object({ ...pageOf(item).properties, place: Type.Optional(PagePlace) });
const Count = Type.Optional(Type.Boolean({ description: "True adds `place` to the answer." }));

export interface Page<Item> {
  items: Item[];
  /** The cursor of the next page, or null after the last. */
  next: string | null;
  place?: Static<typeof PagePlace>;
}

/** A recipe as it is written: all but the model may be left out, and a data role may be a source. */
export type NewRecipe = Pick<Recipe, "model"> &
  Partial<Omit<Recipe, "data">> & {
    data?: Partial<
      Record<DataRole, string | DataSpec | (string | NonNullable<DataSpec["mix"]>[number])[]>
    >;
  };

export const Name = Type.String({ maxLength: 255, pattern: "^[^\\p{Cc}\\p{Cs}]*$" });
const Search = Type.Optional(
  described(Name, "Words of a name, a model or a method, or the start of an id."),
);
const idFilter = (description: string) =>
  Type.Optional(Type.String({ pattern: "^\\w{1,64}$", description }));
const Time = Type.String({ format: "date-time" });
export const Sha256 = Type.String({ pattern: "^[0-9a-f]{64}$" });
export const IdParameter = Type.Object({ id: Type.String() });

export const Nothing = Type.Null({ description: "Done." });

export const pageQuery = {
  limit: Type.Integer({ minimum: 1, maximum: 200, default: 50 }),
  cursor: Type.Optional(Type.String({ pattern: "^\\d{1,9}$", description: "A page's `next`." })),
};

export const Problem = Type.Object(
  {
    type: Type.String(),
    title: Type.String(),
    status: Type.Integer(),
    detail: Type.String(),
    field: Type.Optional(Type.String({ description: "The recipe field at fault." })),
  },
  { description: "An RFC 9457 problem document." },
);
export type Problem = Static<typeof Problem>;

export const JobStatus = choice([...JOB_STATUSES]);

export const JobError = Type.Object({
  kind: choice(["input", "internal", "quality"], {
    description:
      "`input`: the same job would fail again. `quality`: its result is past the recipe's floor, and is kept.",
  }),
  message: Type.String(),
  step: Type.String(),
});
export type JobError = Static<typeof JobError>;

export const Priority = Type.Integer({
  minimum: -MAX_PRIORITY,
  maximum: MAX_PRIORITY,
  default: 0,
  description: "Orders the jobs of one project, the highest first. No running step is interrupted.",
});

export const Submission = Type.Object({
  priority: Priority,
  retryOf: idFilter("The job that this one repeats."),
});

const Waiting = Type.Object({
  reason: choice(["turn", "workers", "memory", "retry", "outage"]),
  message: Type.String(),
  place: nullable(Type.Integer({ description: "In the queue of all projects. Place 1 is next." })),
});

export const Job = Type.Object({
  id: Type.String(),
  name: Type.String(),
  status: JobStatus,
  progress: Type.Number({ description: "Rises from 0 to 1, and never falls." }),
  secondsLeft: nullable(Type.Number({ description: "An estimate, from the running step's pace." })),
  priority: Type.Integer(),
  retryOf: nullable(Type.String({ description: "The id of the job that this one repeats." })),
  waiting: nullable(Waiting),
  worker: nullable(
    Type.Object(
      { id: Type.String(), host: Type.String(), pid: Type.Integer() },
      { description: "The worker that runs the job's current step." },
    ),
  ),
  stages: Type.Array(
    Type.Object({
      method: Type.String(),
      status: JobStatus,
      seconds: Type.Optional(Type.Number()),
      cached: Type.Optional(Type.Boolean()),
      artifacts: Type.Optional(Type.Record(Type.String(), Type.String())),
    }),
  ),
  recipe: document<Recipe>("With every default filled in.", "Recipe"),
  request: document<Recipe>("The recipe without the defaults that planning works out.", "Recipe"),
  checkpoint: nullable(Type.String({ description: "An artifact id." })),
  report: nullable(document<Report>("The checkpoint's report.json.", "Report")),
  error: nullable(JobError),
  createdAt: Time,
  startedAt: nullable(Time),
  savedAt: nullable(described(Time, "When the running step last saved its state.")),
  finishedAt: nullable(Time),
});
export type Job = Static<typeof Job>;

export const JobQuery = Type.Object({
  ...pageQuery,
  status: Type.Optional(JobStatus),
  search: Search,
  count: Count,
  artifact: idFilter("Only the jobs that read or make this artifact."),
  details: Type.Boolean({
    default: true,
    description: "False empties each report's `stages[].details`, which can be long.",
  }),
});
export type JobQuery = Static<typeof JobQuery>;

interface StepPlace {
  /** The step's position in the job, and its name: `prepare`, a method, or `evaluate`. */
  step: number;
  name: string;
}

/** What happened. The record adds the rest of a JobEvent. */
export type Happening =
  | { type: "status"; error?: JobError }
  | ({ type: "step"; state: "started" | "finished"; cached?: boolean } & StepPlace)
  | ({
      type: "progress";
      activity: string;
      /** The finished fraction of the step. */
      fraction: number;
      figures?: Record<string, number>;
      /** An estimate for the step. */
      secondsLeft?: number;
    } & StepPlace)
  | ({ type: "chart"; chart: Chart } & StepPlace)
  | { type: "log"; level: "info" | "warning" | "error"; message: string };

/** The data of a server-sent event. */
export type JobEvent = Happening & { status: Job["status"]; progress: number; time: string };

export const PlanSummary = document<Summary>(
  "The recipe with its defaults, the sizes before and after each stage, the peak memory, and the exports that it allows.",
  "PlanSummary",
);
export type PlanSummary = Static<typeof PlanSummary>;

const ArtifactKind = choice([...ARTIFACT_KINDS]);

export const ArtifactQuery = Type.Object({
  ...pageQuery,
  kind: Type.Optional(ArtifactKind),
  search: Search,
  count: Count,
  parent: idFilter("Only the artifacts that were made from this one."),
});
export type ArtifactQuery = Static<typeof ArtifactQuery>;

export const Blob = Type.Object({ sha256: Sha256, bytes: Type.Integer() });
export type Blob = Static<typeof Blob>;

export const Limits = Type.Object({
  files: Type.Integer({ description: "The most files in one artifact." }),
  fileBytes: Type.Number({ description: "The largest file." }),
  dataFileBytes: Type.Number({ description: "The largest file of a data set." }),
});
export type Limits = Static<typeof Limits>;

export const Upload = Type.Object(
  {
    sha256: Sha256,
    bytes: Type.Integer({ minimum: 0 }),
    parts: Type.Optional(
      Type.Array(Sha256, {
        minItems: 1,
        maxItems: 10_000,
        description: "The hashes of its parts, in order. Without them, the file is its one part.",
      }),
    ),
  },
  { additionalProperties: false },
);
export type Upload = Static<typeof Upload>;

export const UploadState = Type.Object({
  state: choice(["incomplete", "joining", "complete"]),
  missing: Type.Array(Sha256),
});
export type UploadState = Static<typeof UploadState>;

export const NewArtifact = Type.Object(
  {
    kind: choice(["model", "dataset", "mask", "adapter"]),
    name: Type.Optional(described(Name, "A name for people. The first name given stays.")),
    files: Type.Array(
      Type.Object({ path: Type.String({ maxLength: MAX_PATH_CHARACTERS }), sha256: Sha256 }),
      {
        minItems: 1,
        maxItems: MAX_FILES,
      },
    ),
  },
  { additionalProperties: false },
);
export type NewArtifact = Static<typeof NewArtifact>;

export const Artifact = Type.Object({
  id: Type.String(),
  kind: Type.String(),
  name: Type.String(),
  parents: Type.Array(Type.String(), { description: "The artifacts that it was made from." }),
  files: Type.Array(
    Type.Object({
      path: Type.String(),
      ...Blob.properties,
      url: Type.String({ description: "Lasts an hour, needs no key, and serves ranges." }),
    }),
  ),
  failure: nullable(
    Type.Object(
      { message: Type.String(), isAccepted: Type.Boolean() },
      {
        description:
          "How a result missed its floor. It is pulled, served or stacked only once it is accepted.",
      },
    ),
  ),
  archiveUrl: Type.String({
    description: "All the files as a zip. Lasts an hour, and needs no key.",
  }),
  createdAt: Time,
});
export type Artifact = Static<typeof Artifact>;

export const MethodInfo = Type.Object({
  name: Type.String(),
  summary: Type.String(),
  options: document<object>("The JSON Schema of a stage that uses the method."),
  mainOptions: Type.Array(Type.String(), { description: "The options that a form shows first." }),
});
export type MethodInfo = Static<typeof MethodInfo>;

export const WorkerInfo = Type.Object({
  id: Type.String(),
  host: Type.String(),
  pid: Type.Integer(),
  device: Type.String(),
  ranks: Type.Integer({
    description:
      "The sidecar processes that share the work. Each has these threads and this memory.",
  }),
  threads: Type.Integer(),
  kernels: Type.String(),
  memoryBytes: Type.Number({ description: "The worker's memory budget." }),
  usedMemoryBytes: Type.Number(),
  metricsPort: nullable(Type.Integer()),
  job: nullable(
    Type.String({ description: "The job's id. It is also null for another project's job." }),
  ),
  isBusy: Type.Boolean(),
  isHelping: Type.Boolean({
    description: "Whether the worker scores candidates for the peer that runs the job.",
  }),
});
export type WorkerInfo = Static<typeof WorkerInfo>;

export const Identity = Type.Object({ project: Type.String(), role: choice([...ROLES]) });
export type Identity = Static<typeof Identity>;

export const ProjectName = Type.Optional(
  Type.String({
    pattern: "^[a-z0-9][a-z0-9_-]{0,62}$",
    description: "By default, the caller's project.",
  }),
);

export const NewHubToken = Type.Object(
  {
    token: Type.Optional(
      Type.String({ pattern: "^[!-~]{1,4096}$", description: "No route gives it back." }),
    ),
    useOperators: Type.Optional(
      Type.Boolean({ description: "Grants the operator's token. It takes the first admin key." }),
    ),
  },
  { additionalProperties: false },
);
export type NewHubToken = Static<typeof NewHubToken>;

export const HubToken = Type.Object({
  project: Type.String(),
  owner: choice(["own", "operator", "none"]),
});
export type HubToken = Static<typeof HubToken>;

export const NewKey = Type.Object(
  {
    role: choice([...ROLES]),
    project: ProjectName,
    name: Type.Optional(Type.String({ maxLength: 200, pattern: "^[^\\p{Cc}\\p{Cs}]*$" })),
  },
  { additionalProperties: false },
);
export type NewKey = Static<typeof NewKey>;

export const Key = Type.Object({
  id: Type.String(),
  project: Type.String(),
  name: Type.String(),
  role: choice([...ROLES]),
  createdAt: Time,
  revokedAt: nullable(Time),
});
export type Key = Static<typeof Key>;

export const KeyWithSecret = Type.Object({ ...Key.properties, secret: Type.String() });
export type KeyWithSecret = Static<typeof KeyWithSecret>;

/** Whether a manifest's path stays inside its folder, on any system. */
export function isSafePath(path: string): boolean {
  const isPlainName = (name: string): boolean => !["", ".", ".."].includes(name);
  return !/[\p{Cc}\p{Cs}\\]|^[a-z]:/iu.test(path) && path.split("/").every(isPlainName);
}
