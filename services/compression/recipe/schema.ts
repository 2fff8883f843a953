import { Type, type Static, type TObject } from "@sinclair/typebox";
import { Floor, TaskSpec } from "../evaluate/evaluation-schema";
import { EXPORT_NAMES } from "../exports/names";
import { DataRoleSpec } from "../stage/data-options";
import type { Method, StageSpec } from "../stage/method";
import { choice, source, strict, tensorParallel } from "../stage/options";
import { METHODS } from "./methods";

const MAX_STAGES = 32;
const MAX_TASKS = 16;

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
          "Texts for the original model and the result to continue. Default: three from the evaluation data.",
      }),
    ),
    tasks: Type.Optional(
      Type.Array(TaskSpec, {
        maxItems: MAX_TASKS,
        description: "Questions that the original model and the result both answer.",
      }),
    ),
    floor: Type.Optional(Floor),
    exports: Type.Array(choice(EXPORT_NAMES), {
      maxItems: 16,
      default: [],
      description: "Other formats to write the result in, each under `exports/FORMAT/`.",
    }),
    tensorParallel: tensorParallel(
      "The number of GPUs that will share each layer in vLLM. Default: 1.",
    ),
  },
  strict,
);

/** A recipe that has passed its schema: its data roles are objects, and its fixed defaults are in. */
export type Recipe = Static<typeof RecipeSchema>;
