/** Asks the chosen models for their continuations, and keeps what they write. */
import { useEffect, useRef, useState } from "react";
import type { Client, NewCompletion } from "../../api";
import { useKept } from "../session/kept";
import { useSession } from "../session/session";

/** What one model has written after a prompt. */
export interface Written {
  /** The model as it was chosen. */
  model: string;
  prompt: string;
  text: string;
  /** The model that the answer names. For `ID:auto`, that is the selected member. */
  writer?: string;
  /** The API's `finish_reason`, and a sentence on it. */
  reason?: string;
  ending?: string;
  error?: string;
}

export type Settings = Pick<NewCompletion, "max_tokens" | "temperature" | "seed">;

const ENDINGS: Record<string, string> = {
  stop: "It ended the text.",
  length: "It reached the limit.",
};

async function* goOn(
  client: Client,
  from: Written,
  settings: Settings,
  signal: AbortSignal,
): AsyncGenerator<Written> {
  const started = performance.now();
  const request = {
    ...settings,
    model: from.writer ?? from.model,
    prompt: from.prompt + from.text,
    stream_options: { include_usage: true },
  };
  let written = from;
  try {
    for await (const { model: writer, choices, usage } of client.complete(request, signal)) {
      const text = written.text + (choices.at(0)?.text ?? "");
      const reason = choices.at(0)?.finish_reason ?? written.reason;
      const seconds = ((performance.now() - started) / 1000).toFixed(1);
      const ending =
        usage && `${ENDINGS[reason ?? "stop"]} ${usage.completion_tokens} tokens in ${seconds} s.`;
      yield (written = { ...written, text, writer, reason, ending });
    }
  } catch (error) {
    if (!signal.aborted) yield { ...written, error: (error as Error).message };
  }
}

interface Rounds {
  replies: Written[];
  isWriting: boolean;
  /** Goes on from what the same models wrote for the same prompt, unless `isAfresh`. */
  write: (models: string[], prompt: string, settings: Settings, isAfresh?: boolean) => void;
  stop: () => void;
}

export function useRounds(): Rounds {
  const { client } = useSession();
  const { value, change } = useKept("replies", () => ({ replies: [] as Written[] }));
  const [isWriting, setWriting] = useState(false);
  const running = useRef<AbortController>(undefined);
  useEffect(() => () => running.current?.abort(), []);

  function write(models: string[], prompt: string, settings: Settings, isAfresh = false): void {
    const earlier = value.replies;
    const goesOn =
      !isAfresh &&
      String(earlier.map(({ model }) => model)) === String(models) &&
      earlier.some((one) => one.prompt === prompt && one.reason !== "stop");
    let replies = models.map((model, at): Written => {
      if (!goesOn) return { model, prompt, text: "" };
      const { text, writer, reason } = earlier[at];
      return reason === "stop" ? earlier[at] : { model, prompt, text, writer };
    });

    const { signal } = (running.current = new AbortController());
    async function follow(from: Written, at: number): Promise<void> {
      if (from.reason === "stop") return;
      for await (const written of goOn(client, from, settings, signal)) {
        if (signal.aborted) return;
        replies = replies.with(at, written);
        change({ replies });
      }
    }
    change({ replies });
    setWriting(true);
    void Promise.all(replies.map(follow)).finally(() => setWriting(false));
  }
  return { replies: value.replies, isWriting, write, stop: () => running.current?.abort() };
}
