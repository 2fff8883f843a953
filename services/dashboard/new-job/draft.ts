/** A recipe as a form holds it: every value is the text that was typed, and empty means default. */
import type { MethodInfo, NewRecipe } from "../../api";
import { randomKey } from "../../api/client";
import { DATA_ROLES, type DataRole } from "../../compression/data/roles";
import type { ExportName } from "../../compression/exports/names";
import { type JsonSchema, optionsOf } from "../data/json-schema";
import { sourceOf, textOf, valueOf } from "./typed-values";

export type Texts = Partial<Record<string, string>>;
export type Stage = NonNullable<NewRecipe["stages"]>[number];

export interface DraftStage {
  /** Follows the stage when it moves. */
  key: string;
  method: string;
  options: Texts;
}

export interface Draft {
  name: string;
  model: string;
  seed: string;
  data: Record<DataRole, Texts>;
  stages: DraftStage[];
  prompts: string[];
  exports: ExportName[];
  /** What a cloned recipe has and the form does not show. */
  rest: object;
}

const SOURCE: JsonSchema = { type: "string", "x-source": "dataset" };
const NAME: JsonSchema = { type: "string" };
const COUNT: JsonSchema = { type: "integer" };
const DATA_FIELDS = {
  source: SOURCE,
  samples: COUNT,
  length: COUNT,
  subset: NAME,
  split: NAME,
};

function valuesOf(texts: Texts, schemas: Record<string, JsonSchema>): Record<string, unknown> {
  const given = Object.entries(texts).filter(([, text]) => text?.trim());
  return Object.fromEntries(
    given.map(([name, text = ""]) => [name, valueOf(text.trim(), schemas[name])]),
  );
}

function textsOf(values: object, toText = textOf): Texts {
  const texts = Object.entries(values).map(([name, value]) => [name, toText(value)]);
  return Object.fromEntries(texts) as Texts;
}

/** The form has no schema for a role's other fields, so a list among them stays JSON. */
function dataText(value: unknown): string {
  return Array.isArray(value) ? JSON.stringify(value) : textOf(value);
}

function schemasOf(method: string, methods: readonly MethodInfo[]): Record<string, JsonSchema> {
  return optionsOf(methods.find(({ name }) => name === method));
}

export function draftStage({ method, ...options }: Stage): DraftStage {
  return { key: randomKey(), method, options: textsOf(options) };
}

/** A job's request has every fixed default written out, which would bury what was chosen. */
export function withoutDefaults(recipe: NewRecipe, methods: readonly MethodInfo[]): NewRecipe {
  const stages = recipe.stages?.map(({ method, ...options }) => {
    const schemas = schemasOf(method, methods);
    const chosen = Object.entries(options).filter(
      ([name, value]) => textOf(value) !== textOf(schemas[name]?.default),
    );
    return { method, ...Object.fromEntries(chosen) };
  });
  return { ...recipe, stages, exports: recipe.exports?.length ? recipe.exports : undefined };
}

export function draftOf(recipe: NewRecipe): Draft {
  const {
    name = "",
    model,
    seed,
    data = {},
    stages = [],
    prompts = [],
    exports = [],
    ...rest
  } = recipe;
  const roles = DATA_ROLES.map((role) => {
    const spec = data[role] ?? {};
    if (typeof spec === "string") return [role, { source: spec }];
    if (Array.isArray(spec)) return [role, textsOf({ mix: spec }, dataText)];
    // The form shows a separator in quotes, since it is mostly white space.
    return [role, { ...textsOf(spec, dataText), join: JSON.stringify(spec.join) }];
  });
  return {
    name,
    model,
    seed: textOf(seed),
    data: Object.fromEntries(roles) as Draft["data"],
    stages: stages.map(draftStage),
    prompts,
    exports,
    rest,
  };
}

export function recipeOf(draft: Draft, methods: readonly MethodInfo[]): NewRecipe {
  const roles = DATA_ROLES.flatMap((role) => {
    const spec = valuesOf(draft.data[role], DATA_FIELDS);
    const fields = Object.keys(spec).join();
    return fields ? [[role, fields === "source" ? spec.source : spec]] : [];
  });
  const prompts = draft.prompts.filter(Boolean);
  return {
    name: draft.name.trim() || undefined,
    model: sourceOf(draft.model.trim()),
    data: Object.fromEntries(roles) as NewRecipe["data"],
    ...valuesOf({ seed: draft.seed }, {}),
    stages: draft.stages.map(({ method, options }) => {
      return { method, ...valuesOf(options, schemasOf(method, methods)) };
    }),
    prompts: prompts.length > 0 ? prompts : undefined,
    exports: draft.exports.length > 0 ? draft.exports : undefined,
    ...draft.rest,
  };
}
