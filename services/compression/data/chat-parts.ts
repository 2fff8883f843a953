/**
 * Finds the parts of a conversation that a chat template leaves out, and moves them into the text of
 * its turns, which every template writes.
 */
import type { Message, Tool } from "./messages";
import type { Chat } from "./record";

/** A role stands for the content of its messages. */
export type Part =
  "tools" | "documents" | "calls" | "reasoning" | "past reasoning" | `role ${string}`;

const END_OF_REASONING = "</think>";
/** Stands in for that tag while a template runs, since some drop all that comes before the tag. */
const HIDDEN_END = "Zq7EndOfReasoning";

export function withReasoningTags(text: string): string {
  return text.replaceAll(HIDDEN_END, END_OF_REASONING);
}

/** Templates leave out, by design, the reasoning that came before the user's last turn. */
function isPast(messages: readonly Message[], at: number): boolean {
  const lastAnswer = messages.findLastIndex(({ role }) => role === "assistant");
  return messages.slice(at, lastAnswer).some(({ role }) => role === "user");
}

/** Puts a mark of its own into each part, so that one rendering shows which parts are written. */
export function marked(chat: Chat): { chat: Chat; missingFrom: (text: string) => Part[] } {
  const parts: Part[] = [];
  // Letters and digits pass unchanged through trimming and JSON.
  const markOf = (index: number): string => `Zq7Part${index}x`;
  const mark = (part: Part): string => markOf(parts.push(part) - 1);
  const markTool = (part: Part) => (tool: Tool) => ({
    ...tool,
    function: { ...tool.function, name: tool.function.name + mark(part) },
  });

  const messages = chat.messages.map((given, at): Message => {
    const { role, content, reasoning_content: reasoning, tool_calls: calls } = given;
    const thought = (): string => mark(isPast(chat.messages, at) ? "past reasoning" : "reasoning");
    const message = { ...given, content: content.trim() && content + mark(`role ${role}`) };
    if (role === "assistant")
      message.content = message.content.replace(END_OF_REASONING, (tag) => thought() + tag);
    if (reasoning) message.reasoning_content = reasoning + thought();
    if (calls) message.tool_calls = calls.map(markTool("calls"));
    return message;
  });
  const documents = chat.documents?.map((one) => ({ ...one, text: mark("documents") }));
  return {
    chat: { messages, tools: chat.tools?.map(markTool("tools")), documents },
    missingFrom: (text) => parts.filter((_, index) => !text.includes(markOf(index))),
  };
}

function paragraphs(...texts: (string | undefined)[]): string {
  return texts.filter(Boolean).join("\n\n");
}

function withReasoningInText({ reasoning_content: reasoning, ...message }: Message): Message {
  const content = paragraphs(reasoning && `<think>\n${reasoning}\n</think>`, message.content);
  return { ...message, content: content.replaceAll(END_OF_REASONING, HIDDEN_END) };
}

function withCallsInText({ tool_calls: calls = [], ...message }: Message): Message {
  const written = calls.map(
    (call) => `<tool_call>\n${JSON.stringify(call.function)}\n</tool_call>`,
  );
  return { ...message, content: paragraphs(message.content, written.join("\n")) };
}

function withSystemText(messages: Message[], text: string): Message[] {
  const [first, ...others] = messages;
  if (first.role !== "system") return [{ role: "system", content: text }, ...messages];
  return [{ ...first, content: paragraphs(first.content, text) }, ...others];
}

/** Turns of the user that then follow each other become one, since many templates need that. */
function saidByUser(messages: readonly Message[], parts: ReadonlySet<Part>): Message[] {
  const result: Message[] = [];
  let wasMoved = false;
  for (const message of messages) {
    const { role, content } = message;
    const isMoved = parts.has(`role ${role}`) && role !== "user" && role !== "assistant";
    const text = role === "system" ? content : `<${role}>\n${content}\n</${role}>`;
    const next = isMoved ? { role: "user", content: text } : message;
    const last = result.at(-1);
    if (last?.role === "user" && next.role === "user" && (isMoved || wasMoved))
      result[result.length - 1] = { ...last, content: paragraphs(last.content, next.content) };
    else result.push(next);
    wasMoved = isMoved;
  }
  return result;
}

export function withPartsInText(chat: Chat, parts: ReadonlySet<Part>): Chat {
  let messages = chat.messages.map((message, at) => {
    const isMoved = parts.has("reasoning") && !isPast(chat.messages, at);
    const reasoned =
      isMoved && message.role === "assistant" ? withReasoningInText(message) : message;
    return parts.has("calls") ? withCallsInText(reasoned) : reasoned;
  });
  const result = { ...chat };
  for (const part of ["tools", "documents"] as const) {
    if (!parts.has(part) || !chat[part]) continue;
    messages = withSystemText(messages, `<${part}>\n${JSON.stringify(chat[part])}\n</${part}>`);
    delete result[part];
  }
  return { ...result, messages: saidByUser(messages, parts) };
}
