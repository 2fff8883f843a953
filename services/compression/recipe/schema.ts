import { Type, type Static, type TObject } from "@sinclair/typebox";
import { METHODS } from "../methods";
import type { Method } from "../methods/method";
import { choice, source } from "./fields";

const strict = { additionalProperties: false };
const MAX_STAGES = 32;

const DataSource = source("dataset", "A plain-text or JSONL file.");

export const DataSpec = Type.Object(
  {
    source: Type.Optional(DataSource),
    samples: Type.Optional(
      Type.Union([Type.Integer({ minimum: 1, maximum: 10_000_000 }), Type.Literal("all")], {
        description: 'How many samples to take from the start: a positive whole number, or "all".',
      }),
    ),
    length: Type.Optional(
      Type.Integer({ minimum: 2, description: "Tokens in a sample, at most." }),
    ),
  },
  strict,
);
export type DataSpec = Static<typeof DataSpec>;

/** A role is a source or an object. Written so, and not as a union, its errors name one cause. */
const DataRoleSpec = Type.Optional(
  Type.Unsafe<DataSpec>({
    if: { type: "string" },
    then: DataSource,
    else: DataSpec,
    description: "A source, or an object with `source`, `samples` and `length`.",
  }),
);

export interface StageSpec extends Record<string, unknown> {
  method: string;
}

export function stageSchema(method: Method): TObject {
  const properties = { method: Type.Literal(method.name), ...method.options.properties };
  return Type.Object(properties, { ...strict, title: method.name, description: method.summary });
}

export const RecipeSchema = Type.Object(
  {
    name: Type.Optional(Type.String({ minLength: 1, maxLength: 200, pattern: "^\\P{Cc}*$" })),
    model: source("model", "`hf:OWNER/NAME[@REVISION]` or `artifact:ID`."),
    data: Type.Object(
      {
        calibration: DataRoleSpec,
        search: DataRoleSpec,
        training: DataRoleSpec,
        evaluation: DataRoleSpec,
      },
      { ...strict, default: {} },
    ),
    seed: Type.Integer({ minimum: 0, maximum: 2 ** 32 - 1, default: 42 }),
    stages: Type.Array(
      Type.Unsafe<StageSpec>({
        type: "object",
        required: ["method"],
        properties: { method: choice(METHODS.map((method) => method.name)) },
        description: "A method and its options, which `GET /v1/methods` describes.",
      }),
      { maxItems: MAX_STAGES, default: [] },
    ),
    prompts: Type.Optional(
      Type.Array(Type.String({ minLength: 1, maxLength: 4000 }), {
        maxItems: 8,
        description:
          "Texts for the parent and the result to continue. Default: three from the evaluation data.",
      }),
    ),
    exports: Type.Array(Type.String(), { maxItems: 16, default: [] }),
  },
  strict,
);

/** A recipe that has passed its schema: its data roles are objects, and its fixed defaults are in. */
export type Recipe = Static<typeof RecipeSchema>;
