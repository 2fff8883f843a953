/** What a planning thread does. It reads the store and the hub itself, but not the database. */
import { LRUCache } from "lru-cache";
import { workerData } from "piscina";
import { weightFiles } from "../../compression/checkpoint/model-files";
import { parseRecipe } from "../../compression/recipe/parse";
import { planRecipe } from "../../compression/recipe/plan-recipe";
import type { Recipe } from "../../compression/recipe/schema";
import type { Folder } from "../../compression/sources/folder";
import type { HubAccess } from "../../compression/sources/hub";
import { openSource } from "../../compression/sources/open";
import { type Artifact, storedFolder } from "../../platform/artifacts";
import { openStore } from "../../platform/store/open-store";
import { openOnHub } from "./hub-folders";
import { type Outcome, outcomeOf } from "./outcome";
import { StackAssembly, type StackRequest } from "./stack-assembly";

export interface ThreadSettings {
  home: string;
  scratch: string;
}

export interface PlanRequest {
  recipe: Recipe;
  /** The artifacts that the recipe names, by their ids. */
  artifacts: Map<string, Artifact>;
  hub: HubAccess;
  /** A job gets each branch's newest commit. A dry run may get one that is a minute old. */
  isForJob: boolean;
}

const { home, scratch } = workerData as ThreadSettings;
const store = openStore(home, scratch);
/** Planning reads a folder only the first time that it meets it, and artifacts never change. */
const folders = new LRUCache<string, Folder>({ max: 64 });

function openArtifact(artifact: Artifact): Folder {
  const folder = folders.get(artifact.id) ?? storedFolder(artifact, store);
  folders.set(artifact.id, folder);
  return folder;
}

const TASKS = {
  parse: parseRecipe,

  plan({ recipe, artifacts, hub, isForJob }: PlanRequest) {
    const artifact = (id: string) => Promise.resolve(openArtifact(artifacts.get(id) as Artifact));
    return planRecipe(recipe, (source, kind) =>
      source.startsWith("hf:")
        ? openOnHub(hub, source, kind, isForJob)
        : openSource(source, kind, { artifact, hub }),
    );
  },

  async hubWeights({ hub, source }: { hub: HubAccess; source: string }) {
    return weightFiles(await openOnHub(hub, source, "model"));
  },

  stack: (request: StackRequest) => new StackAssembly(store, request).assemble(),
};
export type Tasks = typeof TASKS;

export default function perform(task: {
  name: keyof Tasks;
  input: never;
}): Promise<Outcome<unknown>> {
  return outcomeOf<unknown>(() => TASKS[task.name](task.input));
}
