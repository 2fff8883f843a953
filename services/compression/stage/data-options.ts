/** What a recipe says of its text. */
import { Type, type Static } from "@sinclair/typebox";
import { InputError } from "../errors";
import { label, source, strict } from "../stage/options";

const MAX_MIXED = 16;

export const DataSource = source(
  "dataset",
  "A file of text or records, or a data set as `hf:OWNER/NAME[@REVISION]`.",
);

export const splitOptions = {
  subset: label("The subset, if the data set has several."),
  split: label(
    "The data set's split. Default: `train` to compress on, and otherwise a held-out one.",
  ),
};

const readingOptions = {
  ...splitOptions,
  fields: Type.Optional(
    Type.Object(
      {
        text: label("Plain text, all of which counts."),
        messages: label("A conversation, in which the assistant's turns count."),
        prompt: label("What an answer follows."),
        context: label("Follows the prompt, after a blank line."),
        answer: label("What counts after a prompt."),
      },
      { ...strict, description: "What the records call their fields, if not the usual names." },
    ),
  ),
  chat: Type.Optional(
    Type.Boolean({
      description:
        "Whether prompts and conversations go through the model's chat template. Default: if it has one, except for a `completion`.",
    }),
  ),
  join: Type.Optional(
    Type.String({
      maxLength: 200,
      pattern: "^[^\\x00]*$",
      description:
        "Makes one text of the records, with this between them, and cuts it into windows.",
    }),
  ),
};

export const Samples = Type.Optional(
  Type.Union([Type.Integer({ minimum: 1, maximum: 10_000_000 }), Type.Literal("all")], {
    description: 'How many samples to take: a positive whole number, or "all".',
  }),
);

const MixedSource = Type.Object(
  {
    source: DataSource,
    weight: Type.Optional(
      Type.Number({
        exclusiveMinimum: 0,
        default: 1,
        description: "The source's share of the samples, relative to the other sources' weights.",
      }),
    ),
    ...readingOptions,
  },
  strict,
);
export type SourceSpec = Omit<Static<typeof MixedSource>, "weight">;

export const DataSpec = Type.Object(
  {
    source: Type.Optional(DataSource),
    samples: Samples,
    length: Type.Optional(
      Type.Integer({
        minimum: 2,
        description:
          "The sequence length: the most tokens in a sample. Default: enough for whole answers, and 256 for other text.",
      }),
    ),
    ...readingOptions,
    mix: Type.Optional(
      Type.Array(MixedSource, {
        minItems: 1,
        maxItems: MAX_MIXED,
        description: "Several sources, in place of `source`.",
      }),
    ),
  },
  strict,
);
export type DataSpec = Static<typeof DataSpec>;

/**
 * A role is a source or an object. Unlike a union, if/then/else gives errors that name one cause.
 */
export const DataRoleSpec = Type.Optional(
  Type.Unsafe<DataSpec>({
    if: { type: "string" },
    then: DataSource,
    else: DataSpec,
    description: "A source, an object such as `{source, samples, length}`, or a list to mix.",
  }),
);

function checkFieldNames({ text, messages, ...answered }: SourceSpec["fields"] = {}): void {
  if ([text, messages, Object.values(answered).at(0)].filter(Boolean).length > 1) {
    throw new InputError(
      "Name `text`, or `messages`, or a prompt and its answer, and not two of them.",
      "fields",
    );
  }
}

/** Refuses the options that would do nothing. */
export function checkDataSpec(spec: DataSpec): void {
  if (spec.source && spec.mix) throw new InputError("Give `source` or `mix`, and not both.");
  const idle = Object.keys(readingOptions).find((option) => option in spec);
  if (idle && !spec.source)
    throw new InputError("This says how a source is read. Put it beside a `source`.", idle);
  for (const { fields } of [spec, ...(spec.mix ?? [])]) checkFieldNames(fields);
}
