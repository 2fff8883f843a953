import { Type } from "@sinclair/typebox";
import type { IncomingMessage } from "node:http";
import { buffer } from "node:stream/consumers";
import * as api from "../../api/schemas";
import { BATCH } from "../../api/values";
import { sum } from "../../compression/numbers";
import type { Routes } from "../context";
import { found, HttpError } from "../problems";
import { tooLarge } from "../uploads";

const BlobParameter = Type.Object({ sha256: api.Sha256 });
const Bytes = Type.String({ format: "binary" });

async function* withinLimit(
  upload: IncomingMessage,
  limit: number,
  refusal = tooLarge(limit),
): AsyncGenerator<Uint8Array> {
  if (Number(upload.headers["content-length"]) > limit) throw refusal;
  let bytes = 0;
  // Destroying the request would take the socket with it, and so the answer.
  const chunks = upload.iterator({ destroyOnReturn: false });
  for await (const chunk of chunks as AsyncIterable<Uint8Array>) {
    bytes += chunk.length;
    if (bytes > limit) throw refusal;
    yield chunk;
  }
}

export const blobRoutes: Routes = (app, { platform: { store, holds, settings }, uploads }) => {
  // An upload goes from the socket to the store, whatever its content type.
  app.removeAllContentTypeParsers();
  app.addContentTypeParser("*", (_request, _payload, next) => next(null));

  app.post(
    "/v1/blobs",
    {
      config: { rawBody: Bytes },
      schema: {
        operationId: "uploadBlob",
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
      const blob = await store.put(withinLimit(raw, settings.ESPALIER_MAX_UPLOAD), options);
      return reply.code(201).send(blob);
    },
  );

  app.post(
    "/v1/blobs/batch",
    {
      config: { rawBody: Bytes },
      schema: {
        operationId: "uploadBlobs",
        summary: "Upload small files of up to 4 MiB in all, one after another in the body.",
        consumes: ["application/octet-stream"],
        querystring: Type.Object({
          bytes: Type.Array(Type.Integer({ minimum: 0 }), {
            maxItems: BATCH.files,
            description: "Each file's size, in order.",
          }),
        }),
        response: { 201: Type.Object({ items: Type.Array(api.Blob) }) },
      },
    },
    async ({ raw, query, project }, reply) => {
      const total = sum(query.bytes);
      const limit = new HttpError(
        413,
        "A batch may have at most 4 MiB. Send the files in several.",
      );
      const body = await buffer(withinLimit(raw, BATCH.bytes, limit));
      if (body.length !== total) {
        throw new HttpError(
          400,
          `The body has ${body.length} bytes, and the sizes add up to ${total}.`,
        );
      }
      let end = 0;
      const contents = query.bytes.map((bytes) => body.subarray(end, (end += bytes)));
      return reply.code(201).send({ items: await uploads.putAll(project.name, contents) });
    },
  );

  app.get(
    "/v1/blobs/:sha256",
    {
      schema: {
        operationId: "getBlob",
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
};
