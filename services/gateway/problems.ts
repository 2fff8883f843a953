/** Every failure is answered with an RFC 9457 problem document. */
import type { FastifyError, FastifyReply, FastifyRequest } from "fastify";
import { STATUS_CODES } from "node:http";
import type { Problem } from "../api/schemas";
import { InputError } from "../compression/errors";
import { HubRateLimitError, HubUnavailableError } from "../compression/sources/hub-requests";
import { isDatabaseFull, isDatabaseOutage } from "../platform/database/errors";
import { InUseError } from "../platform/deletion";
import { fullDiskNotice } from "../platform/disk";
import { withoutSecrets } from "../platform/secrets";
import {
  isOutOfSpace,
  LostBlobError,
  StoreRefusedError,
  StoreUnavailableError,
  WrongHashError,
} from "../platform/store/errors";

const DISCARDING_MS = 5000;

export class HttpError extends Error {
  constructor(
    readonly statusCode: number,
    message: string,
    readonly field?: string,
  ) {
    super(message);
  }
}

export function found<T>(value: T | undefined, description: string): T {
  if (value === undefined) throw new HttpError(404, `There is no ${description}.`);
  return value;
}

function explain(error: FastifyError, request: FastifyRequest): HttpError {
  if (error instanceof HttpError) return error;
  if (error instanceof InputError) return new HttpError(422, error.message, error.field);
  if (error instanceof WrongHashError) return new HttpError(422, error.message);
  if (error instanceof InUseError) return new HttpError(409, error.message);
  if (error instanceof HubRateLimitError) return new HttpError(429, error.message);
  if (error instanceof HubUnavailableError) return new HttpError(502, error.message);
  if (error.code === "FST_ERR_CTP_BODY_TOO_LARGE") {
    const limit = request.routeOptions.bodyLimit / 1024;
    return new HttpError(413, `The body is over this route's limit of ${limit} KiB.`);
  }
  if (error.statusCode && error.statusCode < 500)
    return new HttpError(error.statusCode, error.message);

  request.log.error({ err: error }, "A request failed");
  if (error instanceof LostBlobError) return new HttpError(410, error.message);
  if (error instanceof StoreUnavailableError) {
    return new HttpError(503, "The store is unreachable. Try again shortly.");
  }
  if (error instanceof StoreRefusedError) return new HttpError(502, error.message);
  if (isDatabaseFull(error)) {
    return new HttpError(507, fullDiskNotice() ?? "Postgres's disk is full. Make room there.");
  }
  if (isDatabaseOutage(error)) {
    return new HttpError(
      503,
      `Postgres is unreachable. ${fullDiskNotice() ?? "Try again shortly."}`,
    );
  }
  if (isOutOfSpace(error)) {
    return new HttpError(
      507,
      "The gateway's disk is full. Delete jobs or artifacts, and try again.",
    );
  }
  return new HttpError(500, `The gateway failed. Its log has the cause, under ${request.id}.`);
}

/** The member that OpenAI's clients read. A problem document may have more than its own. */
function openAiError(status: number, message: string, field?: string): object {
  const type = status < 500 ? "invalid_request_error" : "server_error";
  return { error: { message, type, param: field ?? null, code: null } };
}

/**
 * Discards what is left of a refused body, for a while. Closing at once would fail the client's
 * writes, and many clients then never read the answer.
 */
function discardBody({ raw }: FastifyRequest, reply: FastifyReply): void {
  if (raw.complete) return;
  reply.removeHeader("connection");
  raw.resume();
  setTimeout(() => raw.complete || raw.socket.destroy(), DISCARDING_MS).unref();
}

export function sendProblem(
  error: FastifyError,
  request: FastifyRequest,
  reply: FastifyReply,
): void {
  const { statusCode: status, message, field } = explain(error, request);
  const detail = withoutSecrets(message);
  discardBody(request, reply);
  if (status === 503) reply.header("retry-after", 1);
  if (error instanceof HubRateLimitError) reply.header("retry-after", error.retryAfterSeconds);
  // The hub's clients show this, and a HEAD request has no body. A header must be plain ASCII.
  if (request.url.startsWith("/hub/"))
    reply.header("x-error-message", detail.replace(/[^ -~]/g, "?").slice(0, 500));
  const title = STATUS_CODES[status] ?? "Error";
  const problem: Problem = { type: "about:blank", title, status, detail, field };
  const forOpenAi =
    request.routeOptions?.config?.speaksOpenAi && openAiError(status, detail, field);
  const body = JSON.stringify({ ...problem, ...forOpenAi });
  void reply.code(status).type("application/problem+json").send(body);
}

/** An error in the middle of an OpenAI stream, whose status has been sent. */
export function streamedError(error: unknown, request: FastifyRequest): object {
  const { statusCode, message, field } = explain(error as FastifyError, request);
  return openAiError(statusCode, withoutSecrets(message), field);
}
