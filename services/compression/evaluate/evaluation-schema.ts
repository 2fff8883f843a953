/** What a recipe says of how its result is judged. */
import { Type, type Static } from "@sinclair/typebox";
import { InputError } from "../errors";
import { DataSource, Samples, splitOptions } from "../stage/data-options";
import { choice, label, source, strict } from "../stage/options";
import { checkTemplate } from "./tasks/template";

export const TaskSpec = Type.Object(
  {
    name: label("The task's name in the report. Default: its type."),
    type: choice(["last-word", "multiple-choice"]),
    source: DataSource,
    ...splitOptions,
    samples: Samples,
    fields: Type.Optional(
      Type.Object(
        {
          text: label("A passage with its last word."),
          question: label("What the choices answer."),
          choices: Type.Optional(
            Type.Union([label(""), Type.Array(label(""), { minItems: 2, maxItems: 26 })], {
              description: "Name the field that lists the choices, or list a field for each.",
            }),
          ),
          answer: label("The right choice: its number, letter or text."),
        },
        strict,
      ),
    ),
    labels: Type.Optional(source("dataset", "A file with each question's answer on a line.")),
    firstLabel: Type.Optional(
      Type.Integer({
        minimum: 0,
        maximum: 1,
        description: "The number of the first choice. Default: 0.",
      }),
    ),
    template: Type.Optional(
      Type.String({
        maxLength: 4000,
        pattern: "^[^\\x00]*$",
        description: "What each choice follows, with `{question}` or other fields' names in it.",
      }),
    ),
  },
  strict,
);
export type TaskSpec = Static<typeof TaskSpec>;

const atLeastZero = (description: string) =>
  Type.Optional(Type.Number({ minimum: 0, description }));
const share = (description: string) =>
  Type.Optional(Type.Number({ minimum: 0, maximum: 1, description }));

export const Floor = Type.Object(
  {
    maxKl: atLeastZero("KL to the original model, in nats per token."),
    minEsap: share("ESAP."),
    minTop1: share("The share of top tokens that match the original model's."),
    maxPerplexity: atLeastZero("The perplexity on the evaluation text."),
    maxPerplexityRatio: atLeastZero("The result's perplexity over the original model's."),
    minAccuracy: share("The accuracy on each task."),
    maxAccuracyDrop: share("The drop from the original model's accuracy, on each task."),
  },
  { ...strict, description: "A quality gate. A result past any limit fails its job, and is kept." },
);
export type Floor = Static<typeof Floor>;

/** Refuses the options that would do nothing. */
export function checkTask({
  type,
  fields: { text, ...ofChoices } = {},
  labels,
  firstLabel,
  template,
}: TaskSpec): void {
  const others =
    type === "last-word"
      ? { labels, firstLabel, template, fields: Object.values(ofChoices).at(0) }
      : { fields: text };
  const [idle] = Object.entries(others).find(([, value]) => value !== undefined) ?? [];
  if (idle)
    throw new InputError(
      `This is for the other type of task, and not for ${type}. Leave it out.`,
      idle,
    );
  if (template !== undefined) checkTemplate(template);
}
