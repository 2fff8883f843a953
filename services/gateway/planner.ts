import { LRUCache } from "lru-cache";
import { planRecipe, type Plan } from "../compression/recipe/plan-recipe";
import type { Recipe } from "../compression/recipe/schema";
import type { Folder } from "../compression/sources/folder";
import { openSource, requireKind } from "../compression/sources/open";
import type { SourceKind } from "../compression/sources/source";
import type { Project } from "../platform/platform";

const REMEMBERED_ARTIFACTS = 64;

/** Plans recipes over a project's artifacts. */
export class Planner {
  /** Planning reads a folder only the first time that it meets it, and artifacts never change. */
  private readonly folders = new LRUCache<string, Folder>({ max: REMEMBERED_ARTIFACTS });

  /** `inputs` are the ids of the artifacts that the recipe names. */
  async plan(recipe: Recipe, { artifacts }: Project): Promise<{ plan: Plan; inputs: string[] }> {
    const inputs = new Set<string>();
    const artifact = async (id: string, kind: SourceKind): Promise<Folder> => {
      const found = requireKind(id, await artifacts.find(id), kind);
      inputs.add(id);
      const folder = this.folders.get(id) ?? artifacts.folder(found);
      this.folders.set(id, folder);
      return folder;
    };
    const plan = await planRecipe(recipe, (source, kind) => openSource(source, kind, { artifact }));
    return { plan, inputs: [...inputs] };
  }
}
