import { Type } from "@sinclair/typebox";
import type { IncomingMessage } from "node:http";
import { Readable } from "node:stream";
import parseRange from "range-parser";
import * as api from "../../api/schemas";
import { formatBytes } from "../../compression/evaluate/summary";
import { PUBLIC, type Routes } from "../context";
import { found, HttpError } from "../problems";

const BlobParameter = Type.Object({ sha256: api.Sha256 });
const Bytes = Type.Unsafe<Readable>({ type: "string", format: "binary" });
const download = {
  description: "The bytes.",
  content: { "application/octet-stream": { schema: Bytes } },
};

async function* withinLimit(upload: IncomingMessage, limit: number): AsyncGenerator<Uint8Array> {
  const tooLarge = new HttpError(
    413,
    `A file may have at most ${formatBytes(limit)}. Save the model in smaller shards.`,
  );
  if (Number(upload.headers["content-length"]) > limit) throw tooLarge;
  let bytes = 0;
  // Destroying the request would take the socket with it, and so the answer.
  const chunks = upload.iterator({ destroyOnReturn: false });
  for await (const chunk of chunks as AsyncIterable<Uint8Array>) {
    bytes += chunk.length;
    if (bytes > limit) throw tooLarge;
    yield chunk;
  }
}

/** Undefined for the whole file, which also answers a malformed header or several ranges. */
function requestedRange(
  header: string | undefined,
  size: number,
): parseRange.Range | -1 | undefined {
  const ranges = header ? parseRange(size, header, { combine: true }) : -2;
  if (ranges === -1) return -1;
  return ranges !== -2 && ranges.type === "bytes" && ranges.length === 1 ? ranges[0] : undefined;
}

export const blobRoutes: Routes = (app, { platform: { store, holds, settings }, access }, done) => {
  // An upload goes from the socket to the store, whatever its content type.
  app.removeAllContentTypeParsers();
  app.addContentTypeParser("*", (_request, _payload, next) => next(null));

  app.post(
    "/v1/blobs",
    {
      config: { rawBody: Bytes },
      schema: {
        summary: "Upload one file, as the body.",
        consumes: ["application/octet-stream"],
        querystring: Type.Object({
          sha256: Type.Optional({
            ...api.Sha256,
            description: "Checked. It spares S3 a local copy.",
          }),
        }),
        response: { 201: api.Blob },
      },
    },
    async ({ raw, query, project }, reply) => {
      const options = { sha256: query.sha256, ...holds.by({ project: project.name }) };
      try {
        const blob = await store.put(withinLimit(raw, settings.maxUploadBytes), options);
        return await reply.code(201).send(blob);
      } catch (error) {
        // The rest of the body is not wanted.
        reply.header("connection", "close");
        throw error;
      }
    },
  );

  app.get(
    "/v1/blobs/:sha256",
    {
      schema: {
        summary: "Ask whether a file needs uploading.",
        params: BlobParameter,
        response: { 200: api.Blob },
      },
    },
    async ({ params: { sha256 }, project }) => {
      const isKnown = await holds.isKnownTo(project.name, sha256);
      const bytes = isKnown ? await store.sizeOf(sha256) : undefined;
      return { sha256, bytes: found(bytes, `blob ${sha256}`) };
    },
  );

  app.route({
    method: ["GET", "HEAD"],
    url: "/v1/downloads/:sha256",
    config: PUBLIC,
    schema: {
      summary: "Download a file by the link that its artifact gives.",
      params: BlobParameter,
      querystring: Type.Object({
        expires: Type.Integer({ default: 0 }),
        signature: Type.String({ default: "" }),
      }),
      response: { 200: download, 206: download },
    },
    async handler({ method, params: { sha256 }, query, headers }, reply) {
      if (!access.acceptsLink(sha256, query)) {
        throw new HttpError(
          403,
          "This link is wrong or has expired. Read the artifact for a new one.",
        );
      }
      const size = found(await store.sizeOf(sha256), `blob ${sha256}`);
      const range = requestedRange(headers.range, size);
      if (range === -1) {
        reply.header("content-range", `bytes */${size}`);
        throw new HttpError(416, `The file has ${size} bytes.`);
      }
      if (range)
        reply.code(206).header("content-range", `bytes ${range.start}-${range.end}/${size}`);
      reply.type("application/octet-stream").headers({
        "content-length": range ? range.end - range.start + 1 : size,
        "accept-ranges": "bytes",
        "x-content-type-options": "nosniff",
        etag: `"${sha256}"`,
      });
      return reply.send(method === "HEAD" ? Readable.from([]) : await store.read(sha256, range));
    },
  });

  done();
};
