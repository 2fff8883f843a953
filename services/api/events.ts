import { EventSourceParserStream, type EventSourceMessage } from "eventsource-parser/stream";
import { isRefusal, UnreachableError } from "./errors";
import type { Job, JobEvent } from "./schemas";
import type { Transport } from "./transport";

export interface FollowOptions {
  /** How many of the job's events the caller has already, the last one not among them. */
  after?: number;
  /** Told when the stream opens, and when it breaks. */
  onConnection?: (isOpen: boolean) => void;
}

export function isActive({ status }: Pick<Job, "status">): boolean {
  return status === "queued" || status === "running";
}

export async function* messagesOf(
  { body }: Response,
  signal?: AbortSignal,
): AsyncGenerator<EventSourceMessage> {
  if (!body) throw new UnreachableError("The gateway sent no stream.");
  // fetch holds its signal weakly, and may have let go of it while the body still flows.
  const text = body.pipeThrough(new TextDecoderStream(), { signal });
  // Not every browser can iterate over a stream.
  const reader = text.pipeThrough(new EventSourceParserStream()).getReader();
  try {
    for (let next = await reader.read(); !next.done; next = await reader.read()) yield next.value;
  } finally {
    reader.cancel().catch(() => {});
  }
}

export async function* followEvents(
  transport: Transport,
  id: string,
  signal: AbortSignal | undefined,
  { after = 0, onConnection }: FollowOptions,
): AsyncGenerator<JobEvent> {
  const path = `/v1/jobs/${encodeURIComponent(id)}/events`;
  let lastId = String(after);
  for (let failures = 1; ; failures++) {
    try {
      const headers = { "last-event-id": lastId };
      const response = await transport.send(path, { headers, signal });
      onConnection?.(true);
      for await (const message of messagesOf(response, signal)) {
        const event = JSON.parse(message.data) as JobEvent;
        [lastId, failures] = [message.id ?? lastId, 0];
        yield event;
        if (!isActive(event)) return;
      }
      throw new UnreachableError(`The events of job ${id} broke off.`);
    } catch (error) {
      if (signal?.aborted || isRefusal(error)) throw error;
      onConnection?.(false);
      await transport.pauseAfter(failures, error);
    }
  }
}
