import { Type } from "@sinclair/typebox";
import { Readable } from "node:stream";
import { IdParameter } from "../../api/schemas";
import { isActive } from "../../platform/jobs";
import type { Platform } from "../../platform/platform";
import type { Routes } from "../context";
import { found } from "../problems";

const POLL_MS = 1000;
/** Proxies and clients give up on a connection that stays silent. */
const KEEP_ALIVE_MS = 15_000;

async function* eventStream(
  { jobs, notifier }: Platform,
  id: string,
  after: number,
  signal: AbortSignal,
): AsyncGenerator<string> {
  let last = after;
  let lastSentAt = Date.now();
  yield "retry: 1000\n\n";
  while (!signal.aborted) {
    // Listening starts before reading, so that no change falls between the two.
    const changed = notifier.nextChange(id, POLL_MS, signal);
    const job = await jobs.statusOf(id);
    while (last < job.eventCount) {
      for (const { number, createdAt, data } of await jobs.eventsAfter(id, last)) {
        yield `id: ${number}\ndata: ${JSON.stringify({ ...data, time: createdAt })}\n\n`;
        [last, lastSentAt] = [number, Date.now()];
      }
    }
    if (!isActive(job)) return;
    if (Date.now() - lastSentAt > KEEP_ALIVE_MS) {
      yield ":\n\n";
      lastSentAt = Date.now();
    }
    await changed;
  }
}

export const eventRoutes: Routes = (app, { platform }, done) => {
  app.get(
    "/v1/jobs/:id/events",
    {
      schema: {
        summary:
          "Follow a job as server-sent events, which are also its log. Closes after the last.",
        params: IdParameter,
        headers: Type.Object({
          "last-event-id": Type.Optional(Type.Integer({ minimum: 0, maximum: 2 ** 31 - 1 })),
        }),
        response: {
          200: {
            description: "Each event's data is JSON with `type`, `status`, `progress` and `time`.",
            content: { "text/event-stream": { schema: Type.Unsafe<Readable>({ type: "string" }) } },
          },
        },
      },
    },
    async ({ params, headers }, reply) => {
      const { id } = found(await platform.jobs.find(params.id), `job ${params.id}`);
      const closed = new AbortController();
      reply.raw.on("close", () => closed.abort());
      const events = eventStream(platform, id, headers["last-event-id"] ?? 0, closed.signal);
      return reply
        .type("text/event-stream")
        .headers({ "cache-control": "no-cache", "x-accel-buffering": "no" })
        .send(Readable.from(events));
    },
  );
  done();
};
