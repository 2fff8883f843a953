/** Tokenizes conversations with the model's chat template, and finds the assistant's tokens. */
import DataLoader from "dataloader";
import { InputError } from "../errors";
import type { Span } from "../tensor/sample";
import { marked, type Part, withPartsInText, withReasoningTags } from "./chat-parts";
import { findTurns, type Render, sharedStart } from "./chat-turns";
import type { Note } from "./loaded-samples";
import { isScored, type Message } from "./messages";
import type { Chat, ChatRecord } from "./record";
import type { SpecialTokens } from "./special-tokens";
import type { Tokenizer } from "./tokenizer";

export interface EncodedChat {
  tokens: number[];
  /** Each of the assistant's turns, with the tokens that end it. */
  turns: Span[];
  notes: Note[];
}

interface Rendering {
  /** The text is empty if the model has no template, or if the template refused the conversation. */
  text: string;
  error?: string;
  endOfText: string;
}

/** A conversation in the form that is rendered, and how it is rendered. */
interface Writing {
  chat: Chat;
  render: Render;
  notes: Note[];
}

const BATCHING = { cache: false, maxBatchSize: 256 };
const BESIDE_TURNS: Part[] = ["tools", "documents", "calls"];
/** Templates refuse these parts most often. */
const OFTEN_REFUSED: Part[] = [...BESIDE_TURNS, "role system", "role tool"];

/** Leaves out the turns after the last scored one, and those past the first `characters`. */
function shortened(all: readonly Message[], characters: number): Message[] {
  const messages: Message[] = [];
  let size = 0;
  for (const { content, ...message } of all.slice(0, all.findLastIndex(isScored) + 1)) {
    const isAssistant = message.role === "assistant";
    const reasoning = message.reasoning_content;
    messages.push({
      ...message,
      ...(reasoning && { reasoning_content: reasoning.slice(0, characters) }),
      content: isAssistant ? content.slice(0, characters) : content.slice(-characters),
    });
    size += content.length;
    if (isAssistant && size > characters) break;
  }
  return messages;
}

/** Gives the arguments of `apply_chat_template`. Templates know reasoning under either name. */
function templateArguments({ messages, tools, documents }: Chat): object {
  const conversation = messages.map((one) => ({ ...one, thinking: one.reasoning_content }));
  return { conversation, tools, documents };
}

function plainly(given: Chat, endOfText: string): Writing {
  const chat = withPartsInText(given, new Set([...BESIDE_TURNS, "reasoning"]));
  const line = ({ role, content }: Message): string =>
    `${role[0].toUpperCase()}${role.slice(1)}: ${content}${role === "assistant" ? endOfText : ""}\n`;
  const render: Render = ({ messages }) =>
    Promise.resolve(withReasoningTags(messages.map(line).join("")));
  const losesReasoning = chat.messages.some((message) => message.reasoning_content);
  return { chat, render, notes: losesReasoning ? ["untemplated", "incomplete"] : ["untemplated"] };
}

/** Conversations that are encoded at the same time share their calls to the sidecar. */
export class ChatEncoder {
  private readonly renderings: DataLoader<Chat, Rendering>;
  private readonly tokens: DataLoader<string, number[]>;

  constructor(
    tokenize: Tokenizer,
    private readonly special: SpecialTokens,
    private readonly usesTemplate: boolean,
  ) {
    this.renderings = new DataLoader(async (chats) => {
      const { chats: rendered, endOfText } = await tokenize.render(chats.map(templateArguments));
      return chats.map((_, at) => ({ text: "", ...rendered.at(at), endOfText }));
    }, BATCHING);
    this.tokens = new DataLoader(
      async (texts) => (await tokenize([...texts], false)).tokens,
      BATCHING,
    );
  }

  /** Moves the parts that the template refuses or leaves out into the turns, until none is left to move. */
  private async writingOf(given: Chat, place: string): Promise<Writing> {
    const render: Render = async (chat) =>
      withReasoningTags((await this.renderings.load(chat)).text);
    const moved = new Set<Part>();
    for (;;) {
      const chat = withPartsInText(given, moved);
      const probe = marked(chat);
      const { text, error, endOfText } = await this.renderings.load(probe.chat);
      if (!this.usesTemplate || (!text && error === undefined)) return plainly(given, endOfText);

      const missing = error === undefined ? probe.missingFrom(text) : OFTEN_REFUSED;
      const movable = missing.filter((part) => part !== "past reasoning" && !moved.has(part));
      for (const part of movable) moved.add(part);
      if (movable.length > 0) continue;
      if (error !== undefined) {
        throw new InputError(
          `${place}: the model's chat template refuses it (${error}). Fix its messages.`,
        );
      }
      const notes: Note[] = missing.length > 0 ? ["incomplete"] : [];
      if ([...moved].some((part) => !missing.includes(part))) notes.push("rewritten");
      return { chat, render, notes };
    }
  }

  private async encodeAs({ chat, render, notes }: Writing): Promise<EncodedChat> {
    const text = await render(chat);
    const found = await findTurns(chat, text, render);
    const spans = found.filter((span) => span !== undefined);
    // A template writes the special tokens itself.
    const tokensOf = async (end?: number): Promise<number[]> => {
      const tokens = await this.tokens.load(text.slice(0, end));
      return notes.includes("untemplated") ? this.special.opened(tokens) : tokens;
    };
    const [tokens, ...beginnings] = await Promise.all([undefined, ...spans.flat()].map(tokensOf));
    const turns = spans.map((_, at): Span => {
      const [before, through] = beginnings.slice(2 * at, 2 * at + 2);
      const end = sharedStart(through, tokens);
      // A token that reaches across either edge belongs to the turn.
      return [sharedStart(before, tokens), end + Number(end < through.length)];
    });
    const isIncomplete = spans.length < found.length || chat.messages.some((one) => one.hasMedia);
    return {
      tokens,
      turns,
      notes: isIncomplete ? [...new Set<Note>([...notes, "incomplete"])] : notes,
    };
  }

  async encode({ place, ...record }: ChatRecord, characters: number): Promise<EncodedChat> {
    const chat = { ...record, messages: shortened(record.messages, characters) };
    const encoded = await this.encodeAs(await this.writingOf(chat, place));
    if (encoded.turns.length > 0) return encoded;
    // The template writes no turns of the assistant.
    return this.encodeAs(plainly(chat, (await this.renderings.load(chat)).endOfText));
  }
}
