/** What the package exports. `npm run generate` bundles it into generated/. */
export type { Bars, Chart, HeatMap, Series, Table } from "../compression/charts";
export type { Report } from "../compression/recipe/report";
export type { Recipe } from "../compression/recipe/schema";
export { Client } from "./client";
export type { Completion, NewCompletion, ServedModel } from "./completion-schemas";
export { ApiError, isRefusal, UnreachableError } from "./errors";
export { isActive, type FollowOptions } from "./events";
export { JobHistory, type LogLine, type StepHistory } from "./job-history";
export type {
  Artifact,
  ArtifactQuery,
  HubToken,
  Identity,
  Job,
  JobEvent,
  JobQuery,
  Key,
  KeyWithSecret,
  Limits,
  MethodInfo,
  NewArtifact,
  NewHubToken,
  NewKey,
  NewRecipe,
  Page,
  PlanSummary,
  Problem,
  WorkerInfo,
} from "./schemas";
export type { NewStack, Stack } from "./stack-schemas";
export type { ClientOptions } from "./transport";
export { fileOf, type TransferProgress, type UploadFile, type UploadOptions } from "./upload";
