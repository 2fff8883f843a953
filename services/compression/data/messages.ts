/** Reads the messages of any usual dialect into the form that transformers' chat templates take. */
import { isObject } from "../sources/folder";
import { Fields } from "./fields";

export interface ToolFunction extends Record<string, unknown> {
  name: string;
}

/** A tool's description, or a call to it. */
export interface Tool extends Record<string, unknown> {
  function: ToolFunction;
}

/** A message's other keys go to the chat template unchanged. */
export interface Message extends Record<string, unknown> {
  role: string;
  content: string;
  reasoning_content?: string;
  tool_calls?: Tool[];
  /** An assistant's turn of weight 0 is context, and is not scored. */
  weight?: number;
  /** Whether the message also had an image or another part that is not text. */
  hasMedia?: boolean;
}

export const REASONING_NAMES = ["reasoning_content", "reasoning", "thinking"];
const CONTENT_NAMES = ["content", "value", "parts", "text", "message"];
const ROLE_NAMES = ["role", "from", "speaker", "author"];
const CALL_NAMES = ["tool_calls", "function_call", "function_calls"];
/** In these roles, the content is a call, written as JSON. */
const CALL_ROLES = ["function_call", "tool_call"];
const ROLES = {
  system: ["developer"],
  user: ["human", "prompter"],
  assistant: ["gpt", "chatgpt", "bot", "chatbot", "model", "ai", "bard", "bing", ...CALL_ROLES],
  tool: ["observation", "function", "function_response", "tool_response", "ipython"],
};
const USUAL_ROLES = new Map(
  Object.entries(ROLES).flatMap(([role, others]) => others.map((other) => [other, role])),
);
const READ_NAMES = [...REASONING_NAMES, ...CONTENT_NAMES, ...ROLE_NAMES, ...CALL_NAMES, "weight"];
const MAX_MESSAGES = 512;

/** Gives text that is not JSON back as it is. */
function parsedIfJson(value: unknown): unknown {
  try {
    return typeof value === "string" ? JSON.parse(value) : value;
  } catch {
    return value;
  }
}

function asText(value: unknown): string {
  return typeof value === "string" ? value : JSON.stringify(value ?? "");
}

function toolOf(value: unknown, fields: Fields): Tool {
  const outer = isObject(value) ? value : {};
  const inner = isObject(outer.function) ? outer.function : outer;
  if (typeof inner.name !== "string") throw fields.fault('a tool or a tool call has no "name".');
  const envelope = inner === outer ? { type: "function" } : outer;
  return { ...envelope, function: { ...inner, name: inner.name } };
}

/** Reads the tools that a record offers. */
export function toolsIn(fields: Fields): Tool[] | undefined {
  const names = ["tools", "functions"];
  if (!fields.value(names)) return undefined;
  const tools = [fields.structure(names) ?? []]
    .flat()
    .flatMap((one: unknown) => (isObject(one) ? (one.functionDeclarations ?? one) : one))
    .map((tool) => toolOf(tool, fields));
  return tools.length > 0 ? tools : undefined;
}

/** APIs write a call's arguments as a string, which a template would put in quotes again. */
function callOf(value: unknown, fields: Fields): Tool {
  const call = toolOf(value, fields);
  const { name, id, arguments: given, input, args, parameters } = call.function;
  const parsed = parsedIfJson(given ?? input ?? args ?? parameters ?? {});
  return { ...(id !== undefined && { id }), ...call, function: { name, arguments: parsed } };
}

/** Adds one part of a message's content. A tool's result is a message of its own. */
function addPart(message: Message, results: Message[], value: unknown, fields: Fields): void {
  if (typeof value === "string") return void (message.content += value);
  const part = new Fields({ place: fields.place, value });
  const type = part.text(["type"]);
  const call = type === "tool_use" ? value : part.value(["functionCall", "function_call"]);
  const response = part.value(["functionResponse", "function_response"]);
  const thought =
    part.text(REASONING_NAMES) ?? (part.value(["thought"]) ? part.text(["text"]) : "");
  if (call) {
    (message.tool_calls ??= []).push(callOf(call, fields));
  } else if (type === "tool_result") {
    const result = { role: "tool", content: part.value(["content"]) };
    const id = { tool_call_id: part.text(["tool_use_id"]) };
    results.push(...messagesOf({ ...result, ...id }, fields));
  } else if (isObject(response)) {
    results.push({ role: "tool", name: response.name, content: asText(response.response) });
  } else if (thought) {
    message.reasoning_content = (message.reasoning_content ?? "") + thought;
  } else if (part.nameAmong(["text"])) {
    message.content += part.text(["text"]);
  } else {
    message.hasMedia = true;
  }
}

function messagesOf(value: Record<string, unknown>, record: Fields): Message[] {
  const fields = new Fields({ place: record.place, value });
  const given = fields.text(ROLE_NAMES)?.trim().toLowerCase();
  if (!given) throw record.fault('a message has no "role".');
  if (![...CONTENT_NAMES, ...CALL_NAMES, ...REASONING_NAMES].some((name) => fields.has(name)))
    throw record.fault('a message has no "content".');
  const others = Object.entries(value).filter(
    ([name, one]) => (one ?? null) !== null && !READ_NAMES.includes(name.toLowerCase()),
  );
  const role = USUAL_ROLES.get(given) ?? given;
  const message: Message = { ...Object.fromEntries(others), role, content: "" };

  const content = fields.value(CONTENT_NAMES);
  const written = CALL_ROLES.includes(given) ? parsedIfJson(content) : undefined;
  const isCall = typeof written === "object";
  const calls = isCall ? written : fields.value(CALL_NAMES) && fields.structure(CALL_NAMES);
  const list = [calls || []].flat();
  if (list.length > 0) message.tool_calls = list.map((call) => callOf(call, record));
  const reasoning = fields.text(REASONING_NAMES);
  if (reasoning?.trim()) message.reasoning_content = reasoning;
  if (fields.text(["weight"]) === "0") message.weight = 0;
  if (isCall || content === undefined) return [message];

  const isPart = (one: unknown): boolean => role !== "tool" || (isObject(one) && "text" in one);
  if (!Array.isArray(content) || !content.every(isPart))
    return [{ ...message, content: asText(content) }];
  const results: Message[] = [];
  for (const part of content) addPart(message, results, part, record);
  return results.length > 0 && !message.content ? results : [...results, message];
}

export function messagesIn(fields: Fields, names: readonly string[]): Message[] {
  const list = fields.structure(names);
  if (!Array.isArray(list) || !list.every(isObject) || list.length > MAX_MESSAGES) {
    throw fields.fault(
      `"${fields.nameAmong(names)}" must be a list of at most ${MAX_MESSAGES} objects with "role" and "content".`,
    );
  }
  return list.flatMap((value) => messagesOf(value, fields));
}

/** Reads the earlier turns that some records keep in a column, as messages or as pairs of texts. */
export function historyIn(fields: Fields): Message[] {
  const names = ["history", "chat_history"];
  const history = parsedIfJson(fields.value(names));
  if (!Array.isArray(history)) return [];
  if (!history.every(Array.isArray)) return messagesIn(fields, names);
  return history.slice(-MAX_MESSAGES).flatMap(([asked, answered]: unknown[]) => [
    { role: "user", content: asText(asked) },
    { role: "assistant", content: asText(answered) },
  ]);
}

export function isScored({ role, weight }: Message): boolean {
  return role === "assistant" && weight !== 0;
}

/** Gives all that a message says, with its reasoning and its calls. */
export function textOf({
  reasoning_content: reasoning,
  content,
  tool_calls: calls = [],
}: Message): string {
  const written = calls.map((call) => JSON.stringify(call.function));
  return [reasoning, content, ...written].filter(Boolean).join("\n");
}
