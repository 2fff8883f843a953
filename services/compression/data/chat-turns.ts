/** Finds the assistant's turns in a rendered conversation. */
import type { Span } from "../tensor/sample";
import { isScored } from "./messages";
import type { Chat } from "./record";

/** Stands in for a turn. No template trims it, and no text holds it. */
const MARK = "\u{f0001}turn\u{f0002}";

/** Gives an empty text for a conversation that the template refuses. */
export type Render = (chat: Chat) => Promise<string>;

export function sharedStart(a: ArrayLike<unknown>, b: ArrayLike<unknown>): number {
  let length = 0;
  while (length < a.length && a[length] === b[length]) length++;
  return length;
}

function sharedEnd(a: string, b: string): number {
  let length = 0;
  while (length < a.length && a.at(-1 - length) === b.at(-1 - length)) length++;
  return length;
}

/** A turn's renderings with a mark in its place. */
interface Variants {
  whole: string;
  /** The conversation ends with the turn. */
  last: string;
  /** What the template writes for a turn that calls tools, when it is the last. */
  calling?: string;
}

async function variantsOf(chat: Chat, at: number, render: Render): Promise<Variants> {
  const marked = chat.messages.with(at, { role: "assistant", content: MARK });
  const [whole, last, unmarked] = await Promise.all([
    render({ ...chat, messages: marked }),
    render({ ...chat, messages: marked.slice(0, at + 1) }),
    chat.messages[at].tool_calls && render({ ...chat, messages: chat.messages.slice(0, at + 1) }),
  ]);
  const calling = last && unmarked?.slice(sharedStart(last, unmarked)).trimEnd();
  return { whole, last, calling };
}

/**
 * A template may rewrite earlier turns, so no rendering need be the start of another. A turn is
 * found by what changes when a mark takes its place, and its ending by what follows that mark last.
 */
function spanOf(text: string, { whole, last, calling }: Variants, from: number): Span | undefined {
  // Some templates refuse a tool's result once the mark has replaced its call.
  const found = calling ? text.indexOf(calling, from) : -1;
  if (calling && found >= 0) return [found, found + calling.length];

  const [before, after] = whole.split(MARK);
  if (after === undefined) return undefined;
  const start = Math.max(sharedStart(before, text), from);
  const end = text.length - sharedEnd(after, text.slice(start));
  const ending = last.split(MARK).at(1) ?? "";
  const closed = text.slice(end, end + sharedStart(ending, text.slice(end))).trimEnd();
  return [start, end + closed.length];
}

/** Gives the span of each scored turn in `text`, or undefined for a turn that is not there. */
export async function findTurns(
  chat: Chat,
  text: string,
  render: Render,
): Promise<(Span | undefined)[]> {
  const places = [...chat.messages.keys()].filter((at) => chat.messages[at].role === "assistant");
  const variants = await Promise.all(places.map((at) => variantsOf(chat, at, render)));
  let from = 0;
  const spans = variants.map((one) => {
    const span = spanOf(text, one, from);
    from = span?.[1] ?? from;
    return span;
  });
  return spans.filter((_, index) => isScored(chat.messages[places[index]]));
}
