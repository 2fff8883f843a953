/** OpenAI's messages for completions and models. A null stands for a field's default. */
import { Type, type Static } from "@sinclair/typebox";
import { WHOLE_NUMBER } from "../compression/stage/options";
import { nullable } from "./schemas";

export const MAX_NEW_TOKENS = 4096;
export const MAX_CHOICES = 64;

/** A field has one `type` with a list, since a union would let validation coerce its value. */
const field = <Value>(type: string | string[], description: string, rules: object = {}) =>
  Type.Optional(Type.Unsafe<Value | null>({ type: [type, "null"].flat(), description, ...rules }));
const number = (type: string, minimum: number, maximum: number, description: string) =>
  field<number>(type, description, { minimum, maximum });

export const NewCompletion = Type.Object(
  {
    model: Type.String({
      maxLength: 200,
      description:
        "An artifact's or a job's id, or a hub model that a job has fetched. For a stack: `ID:NAME`, `ID:base` or `ID:auto`.",
    }),
    prompt: field<string | string[] | number[] | number[][]>(
      ["string", "array"],
      "A text or its tokens, or a list of either.",
      { items: {} },
    ),
    max_tokens: number("integer", 0, MAX_NEW_TOKENS, "Default: 16."),
    temperature: number("number", 0, 2, "0 takes the likeliest token. Default: 1."),
    top_p: number(
      "number",
      0,
      1,
      "Draws from the likeliest tokens that hold this share. Default: 1.",
    ),
    top_k: number(
      "integer",
      -1,
      2 ** 31,
      "Draws from so many of the likeliest tokens. Default: all.",
    ),
    min_p: number(
      "number",
      0,
      1,
      "Draws from tokens with this share of the likeliest's probability.",
    ),
    n: number("integer", 1, MAX_CHOICES, "Choices for each prompt. Default: 1."),
    stop: field<string | string[]>(
      ["string", "array"],
      "Texts that end a choice, and are left out of it.",
      {
        maxLength: 1000,
        maxItems: 16,
        items: { type: "string", maxLength: 1000 },
      },
    ),
    seed: field<number>("integer", "The same seed and request give the same text."),
    presence_penalty: number("number", -2, 2, "Lowers a used token's logit once."),
    frequency_penalty: number("number", -2, 2, "Lowers a token's logit at each use."),
    repetition_penalty: field<number>(
      "number",
      "Scales down the logit of each token in the prompt or the text. Default: 1.",
      { minimum: 0.01, maximum: 100 },
    ),
    ignore_eos: field<boolean>("boolean", "Goes on after an end token."),
    logit_bias: field<Record<string, number>>(
      "object",
      "By token id: what is added to its logit.",
      {
        propertyNames: { pattern: WHOLE_NUMBER },
        additionalProperties: { type: "number", minimum: -100, maximum: 100 },
        maxProperties: 1024,
      },
    ),
    logprobs: number(
      "integer",
      0,
      20,
      "Gives each new token's log probability, and so many of the likeliest.",
    ),
    echo: field<boolean>("boolean", "Starts each choice with its prompt. Not with `logprobs`."),
    stream: field<boolean>(
      "boolean",
      "Answers with server-sent events, the last of them `[DONE]`.",
    ),
    stream_options: field<{ include_usage?: boolean }>(
      "object",
      "`include_usage` adds a last chunk with it.",
      {
        properties: { include_usage: { type: "boolean" } },
      },
    ),
    best_of: field<number>("integer", "Only the same as `n`."),
    suffix: field<string>("string", "Only empty."),
    user: field<string>("string", "Ignored."),
  },
  { additionalProperties: false },
);
export type NewCompletion = Static<typeof NewCompletion>;

const LogProbabilities = Type.Object({
  tokens: Type.Array(Type.String()),
  token_logprobs: Type.Array(Type.Number()),
  top_logprobs: Type.Array(Type.Record(Type.String(), Type.Number())),
  text_offset: Type.Array(Type.Integer()),
});

export const Completion = Type.Object({
  id: Type.String(),
  object: Type.Literal("text_completion"),
  created: Type.Integer(),
  model: Type.String({ description: "For `ID:auto`, the member that the first prompt went to." }),
  choices: Type.Array(
    Type.Object({
      index: Type.Integer(),
      text: Type.String(),
      logprobs: nullable(LogProbabilities),
      finish_reason: nullable(Type.String({ enum: ["stop", "length"] })),
      model: Type.String({ description: "The model that wrote this choice." }),
    }),
  ),
  usage: Type.Optional(
    Type.Object({
      prompt_tokens: Type.Integer(),
      completion_tokens: Type.Integer(),
      total_tokens: Type.Integer(),
    }),
  ),
});
export type Completion = Static<typeof Completion>;

export const ServedModel = Type.Object({
  id: Type.String(),
  object: Type.Literal("model"),
  created: Type.Integer(),
  owned_by: Type.String({ description: "The project." }),
  name: Type.String({ description: "A name for people." }),
});
export type ServedModel = Static<typeof ServedModel>;

export const ServedModels = Type.Object({
  object: Type.Literal("list"),
  data: Type.Array(ServedModel),
});
