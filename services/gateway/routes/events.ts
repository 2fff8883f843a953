import { Type } from "@sinclair/typebox";
import type { FastifyRequest } from "fastify";
import { finished, Readable } from "node:stream";
import { IdParameter } from "../../api/schemas";
import type { Routes, Services } from "../context";
import { EventReader } from "../event-reader";
import { found, HttpError } from "../problems";

const POLL_MS = 1000;
/** Proxies and clients give up on a connection that stays silent. */
const KEEP_ALIVE_MS = 15_000;

async function* eventStream(
  { platform: { notifier }, access }: Services,
  reader: EventReader,
  { project: { jobs }, headers }: FastifyRequest,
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
    const tail = await reader.after(jobs, id, last);
    if (!(await access.identify(headers.authorization))) return;
    last = tail.last;
    if (tail.text || Date.now() - lastSentAt > KEEP_ALIVE_MS) {
      yield tail.text || ":\n\n";
      lastSentAt = Date.now();
    }
    if (tail.state === "ended") return;
    if (tail.state === "waiting") await changed.then(() => reader.nextBeat());
  }
}

export const eventRoutes: Routes = (app, services) => {
  const maxStreams = services.platform.settings.ESPALIER_MAX_STREAMS;
  const reader = new EventReader();
  const openByKey = new Map<string, number>();

  function count(key: string, change: number): void {
    const open = (openByKey.get(key) ?? 0) + change;
    if (open > 0) openByKey.set(key, open);
    else openByKey.delete(key);
    reader.streams += change;
    services.metrics.streams.set(reader.streams);
  }

  app.get(
    "/v1/jobs/:id/events",
    {
      schema: {
        operationId: "followJob",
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
    async (request, reply) => {
      const { params, headers, project, caller } = request;
      if ((openByKey.get(caller.id) ?? 0) >= maxStreams) {
        throw new HttpError(429, `A key may have ${maxStreams} streams open. Close some first.`);
      }
      const closed = new AbortController();
      count(caller.id, 1);
      finished(reply.raw, () => {
        count(caller.id, -1);
        closed.abort();
      });
      const { id } = found(await project.jobs.find(params.id), `job ${params.id}`);
      const after = headers["last-event-id"] ?? 0;
      const events = eventStream(services, reader, request, id, after, closed.signal);
      return reply
        .type("text/event-stream")
        .headers({ "cache-control": "no-cache", "x-accel-buffering": "no" })
        .send(Readable.from(events));
    },
  );
};
