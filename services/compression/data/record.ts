/** Tells what a record is by the names of its fields. */
import { isObject } from "../sources/folder";
import { Fields } from "./fields";
import {
  historyIn,
  isScored,
  type Message,
  messagesIn,
  REASONING_NAMES,
  textOf,
  type Tool,
  toolsIn,
} from "./messages";
import type { Row } from "./rows/row";
import { type TokenRecord, tokenRecord } from "./token-record";

/** A record of plain text has no prompt, and all of it counts. */
export interface TextRecord {
  prompt?: string;
  text: string;
  /** A completion continues its prompt as it is written. Any other answer is an assistant's reply. */
  isCompletion?: true;
}

/** All that a chat template is given. */
export interface Chat {
  messages: Message[];
  tools?: Tool[];
  documents?: Record<string, unknown>[];
}

export interface ChatRecord extends Chat {
  place: string;
}

export type DataRecord = TextRecord | ChatRecord | TokenRecord;

/** The names of a file's fields, as a recipe gives them. */
export type FieldNames = Partial<
  Record<"text" | "messages" | "prompt" | "context" | "answer", string>
>;

type AnswerNames = Record<"prompt" | "context" | "answer", readonly string[]>;

const MESSAGES = ["messages", "conversations", "conversation", "contents", "chat", "dialog"];
const SYSTEM = ["system", "system_prompt", "system_message", "systemInstruction"];
const ANSWERED: AnswerNames = {
  prompt: ["prompt", "question", "instruction", "query", "problem"],
  context: ["input", "context"],
  answer: ["answer", "completion", "response", "output", "solution", "chosen"],
};

function systemIn(fields: Fields): Message[] {
  const given = fields.value(SYSTEM);
  const content = isObject(given) ? given.parts : given;
  const value = { messages: [{ role: "system", content }] };
  const messages = messagesIn(new Fields({ place: fields.place, value }), ["messages"]);
  return messages.filter((message) => message.content.trim() !== "");
}

/** Adds what a record keeps in columns beside its messages. */
function chatOf(fields: Fields, messages: Message[]): ChatRecord {
  const own = messages.at(0)?.role === "system" ? messages.slice(0, 1) : [];
  const column = systemIn(fields).filter(({ content }) => content !== own.at(0)?.content);
  const all = [...column, ...own, ...historyIn(fields), ...messages.slice(own.length)];
  const [reasoning, last] = [fields.value(REASONING_NAMES), all.findLast(isScored)];
  // Some data sets repeat the reasoning of the answer in a column.
  if (last && typeof reasoning === "string" && !last.content.includes(reasoning.trim()))
    last.reasoning_content ??= reasoning;

  const documents = fields.value(["documents"]);
  const hasDocuments = Array.isArray(documents) && documents.length > 0;
  return {
    messages: all,
    tools: toolsIn(fields),
    documents: hasDocuments
      ? documents.map((text: unknown) => (isObject(text) ? text : { text }))
      : undefined,
    place: fields.place,
  };
}

/** A field of such a name that holds something else, such as an id, is no conversation. */
function conversation(fields: Fields): DataRecord | undefined {
  const isList = (value: unknown): boolean =>
    Array.isArray(value) || (typeof value === "string" && /^\s*\[\s*\{/.test(value));
  const name = MESSAGES.find((one) => isList(fields.value([one])));
  return name === undefined ? undefined : chatOf(fields, messagesIn(fields, [name]));
}

function plain(fields: Fields, names: readonly string[]): DataRecord | undefined {
  const text = fields.text(names);
  return text === undefined ? undefined : { text };
}

function promptIn(fields: Fields, names: AnswerNames): string {
  const promptName = fields.nameAmong(names.prompt);
  const contexts = names.context.filter((name) => name !== promptName);
  const value = fields.value(contexts);
  const context = typeof value === "object" ? JSON.stringify(value) : fields.text(contexts);
  const prompt = fields.text(names.prompt) ?? "";
  const isNew = context?.trim() && !prompt.includes(context);
  return isNew ? `${prompt}\n\n${context}` : prompt;
}

function answered(fields: Fields, names: AnswerNames): DataRecord | undefined {
  const answerName = fields.nameAmong(names.answer);
  if (!answerName || !fields.nameAmong(names.prompt)) return undefined;
  const [isPromptList, isAnswerList] = [names.prompt, names.answer].map((one) =>
    Array.isArray(fields.value(one)),
  );
  const answer = isAnswerList
    ? messagesIn(fields, names.answer)
    : [{ role: "assistant", content: fields.text(names.answer) ?? "" }];
  const prompt = isPromptList
    ? messagesIn(fields, names.prompt)
    : [{ role: "user", content: promptIn(fields, names) }];
  // A preferred answer is often the whole conversation, with its prompt.
  const hasOwnPrompt = isAnswerList && answer.at(0)?.role !== "assistant";
  const chat = chatOf(fields, hasOwnPrompt ? answer : [...prompt, ...answer]);

  const hasMore = chat.messages.length > 2 || chat.tools || chat.documents;
  if (isPromptList || isAnswerList || hasMore || answer[0].reasoning_content) return chat;
  return {
    prompt: prompt[0].content,
    text: answer[0].content,
    ...(answerName === "completion" && { isCompletion: true }),
  };
}

function named(
  fields: Fields,
  { text, messages, prompt, context, answer }: FieldNames,
): DataRecord | undefined {
  if (text) return plain(fields, [text]);
  if (messages)
    return fields.nameAmong([messages])
      ? chatOf(fields, messagesIn(fields, [messages]))
      : undefined;
  return answered(fields, {
    prompt: prompt ? [prompt] : [...ANSWERED.prompt, "input"],
    context: context ? [context] : [],
    answer: answer ? [answer] : ANSWERED.answer,
  });
}

/** Where a record has several forms, the one that says most is taken. */
function detected(fields: Fields): DataRecord | undefined {
  return (
    conversation(fields) ??
    answered(fields, ANSWERED) ??
    plain(fields, ["text"]) ??
    answered(fields, { ...ANSWERED, prompt: ["input"] }) ??
    named(fields, { messages: fields.nameAmong(["messages", "chosen"]) ?? "messages" }) ??
    tokenRecord(fields)
  );
}

/** A table has null where a text or an answer is missing. Such a record has nothing to score. */
function blank(fields: Fields, names: readonly (string | undefined)[]): DataRecord | undefined {
  const present = names.filter((name) => name !== undefined).filter((name) => fields.has(name));
  return present.length > 0 && !fields.nameAmong(present) ? { text: "" } : undefined;
}

export function recordOf(row: Row, names: FieldNames = {}): DataRecord {
  if (typeof row.value === "string") return { text: row.value };
  const fields = new Fields(row);
  const given = Object.values(names);
  if (given.length > 0) {
    const isContextThere = !names.context || fields.has(names.context);
    const record = isContextThere
      ? (named(fields, names) ?? blank(fields, [names.text, names.messages, names.answer]))
      : undefined;
    if (record) return record;
    throw fields.lacking(
      `${given.map((name) => JSON.stringify(name)).join(" and ")}, as \`fields\` says, and a prompt needs an answer.`,
    );
  }
  const record = detected(fields) ?? blank(fields, ["text", "messages", ...ANSWERED.answer]);
  if (record) return record;
  throw fields.lacking(
    '"text", "messages" or "input_ids", or "prompt" (or "question" or "instruction") with "answer" ' +
      '(or "completion", "response" or "output"). Name other fields in the recipe\'s `fields`.',
  );
}

export function isDocument(record: DataRecord): boolean {
  return "text" in record && record.prompt === undefined;
}

export function hasTextToPredict(record: DataRecord): boolean {
  if ("text" in record) return record.text.trim() !== "";
  if ("ids" in record) return record.scored.some(([, end]) => end > 1);
  return record.messages.some((message) => isScored(message) && textOf(message).trim() !== "");
}
