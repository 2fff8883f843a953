/** Tells what a record is by the names of its fields. */
import { isObject } from "../sources/folder";
import { Fields } from "./fields";
import type { Row } from "./rows/row";

/** A record of plain text has no prompt, and all of it counts. */
export interface TextRecord {
  prompt?: string;
  text: string;
}

/** A message's other keys, such as tool calls, go to the chat template unchanged. */
export interface Message extends Record<string, unknown> {
  role: string;
  content: string;
}

export interface ChatRecord {
  messages: Message[];
  place: string;
}

export type DataRecord = TextRecord | ChatRecord;

/** The names of a file's fields, as a recipe gives them. */
export type FieldNames = Partial<
  Record<"text" | "messages" | "prompt" | "context" | "answer", string>
>;

const USUAL = {
  text: ["text"],
  messages: ["messages", "conversations", "conversation"],
  prompt: ["prompt", "question"],
  answer: ["answer", "completion", "response"],
};
/** The field names of the Alpaca and Dolly data sets. */
const INSTRUCTED = {
  prompt: ["instruction", "input"],
  context: ["input", "context"],
  answer: ["output", ...USUAL.answer],
};
const ROLE_ALIASES = new Map([
  ["human", "user"],
  ["gpt", "assistant"],
  ["bot", "assistant"],
]);
const MAX_MESSAGES = 512;

function messageText(message: Fields): string {
  const names = ["content", "value"];
  const parts = message.value(names);
  if (!Array.isArray(parts)) return message.text(names) ?? "";
  return parts
    .map((part) => new Fields({ place: message.place, value: part }).text(["text"]) ?? "")
    .join("");
}

function messagesIn(fields: Fields, names: readonly string[]): Message[] {
  const list = fields.structure(names);
  if (!Array.isArray(list) || !list.every(isObject) || list.length > MAX_MESSAGES) {
    throw fields.fault(
      `"${fields.nameAmong(names)}" must be a list of at most ${MAX_MESSAGES} objects with "role" and "content".`,
    );
  }
  return list.map((value) => {
    const message = new Fields({ place: fields.place, value });
    const role = message.text(["role", "from"])?.trim().toLowerCase();
    if (!role) throw fields.fault('a message has no "role".');
    const others = Object.entries(value).filter(([, one]) => (one ?? null) !== null);
    return {
      ...Object.fromEntries(others),
      role: ROLE_ALIASES.get(role) ?? role,
      content: messageText(message),
    };
  });
}

function chat(fields: Fields, ...lists: (readonly string[])[]): DataRecord | undefined {
  if (!lists.every((names) => fields.nameAmong(names))) return undefined;
  return { messages: lists.flatMap((names) => messagesIn(fields, names)), place: fields.place };
}

function plain(fields: Fields, names: readonly string[]): DataRecord | undefined {
  const text = fields.text(names);
  return text === undefined ? undefined : { text };
}

function answered(
  fields: Fields,
  names: { prompt: readonly string[]; context?: readonly string[]; answer: readonly string[] },
): DataRecord | undefined {
  const promptName = fields.nameAmong(names.prompt);
  if (!promptName || !fields.nameAmong(names.answer)) return undefined;
  if (Array.isArray(fields.value(names.answer)) && Array.isArray(fields.value(names.prompt))) {
    return chat(fields, names.prompt, names.answer);
  }
  const context = fields.text((names.context ?? []).filter((name) => name !== promptName));
  const prompt = fields.text(names.prompt) ?? "";
  return {
    prompt: context?.trim() ? `${prompt}\n\n${context}` : prompt,
    text: fields.text(names.answer) ?? "",
  };
}

function named(
  fields: Fields,
  { text, messages, prompt, context, answer }: FieldNames,
): DataRecord | undefined {
  if (text) return plain(fields, [text]);
  if (messages) return chat(fields, [messages]);
  return answered(fields, {
    prompt: prompt ? [prompt] : [...USUAL.prompt, ...INSTRUCTED.prompt],
    context: context ? [context] : [],
    answer: answer ? [answer] : INSTRUCTED.answer,
  });
}

export function recordOf(row: Row, names: FieldNames = {}): DataRecord {
  if (typeof row.value === "string") return { text: row.value };
  const fields = new Fields(row);
  const given = Object.values(names);
  if (given.length > 0) {
    const isContextThere = !names.context || fields.has(names.context);
    const record = isContextThere ? named(fields, names) : undefined;
    if (record) return record;
    throw fields.lacking(
      `${given.map((name) => JSON.stringify(name)).join(" and ")}, as \`fields\` says, and a prompt needs an answer.`,
    );
  }
  const record =
    answered(fields, USUAL) ??
    plain(fields, USUAL.text) ??
    chat(fields, USUAL.messages) ??
    answered(fields, INSTRUCTED);
  if (record) return record;
  throw fields.lacking(
    '"text", or "messages", or "prompt" (or "question" or "instruction") with "answer" (or ' +
      '"completion", "response" or "output"). Name other fields in the recipe\'s `fields`.',
  );
}

export function isDocument(record: DataRecord): boolean {
  return "text" in record && record.prompt === undefined;
}

/** Gives all of a record's text, whatever its form. */
export function contentOf(record: DataRecord): string {
  if ("text" in record) return record.prompt ? `${record.prompt}\n${record.text}` : record.text;
  return record.messages.map(({ content }) => content).join("\n");
}

export function hasTextToPredict(record: DataRecord): boolean {
  if ("text" in record) return record.text.trim() !== "";
  return record.messages.some(({ role }) => role === "assistant");
}
