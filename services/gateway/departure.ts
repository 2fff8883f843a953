import type { FastifyReply } from "fastify";
import { finished } from "node:stream";
import { HttpError } from "./problems";

/** Aborts when the client leaves, or when the answer has been sent. */
export function departureOf({ raw }: FastifyReply): AbortSignal {
  const closed = new AbortController();
  finished(raw, () => closed.abort(new HttpError(499, "The caller has gone.")));
  return closed.signal;
}
