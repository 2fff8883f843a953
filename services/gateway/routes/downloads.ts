import { Type } from "@sinclair/typebox";
import { create as attachment } from "content-disposition";
import { Readable } from "node:stream";
import parseRange from "range-parser";
import * as api from "../../api/schemas";
import { archiveName } from "../../api/archive-name";
import { archiveOf } from "../archive";
import { PUBLIC, type Routes } from "../context";
import { archiveSubject, requireLink } from "../links";
import { found, HttpError } from "../problems";

const signature = {
  expires: Type.Integer({ default: 0 }),
  signature: Type.String({ default: "" }),
};

function bytesAs(type: string) {
  const schema = Type.Unsafe<Readable>({ type: "string", format: "binary" });
  return { description: "The bytes.", content: { [type]: { schema } } };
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

export const downloadRoutes: Routes = (app, services, done) => {
  const { platform } = services;
  const file = bytesAs("application/octet-stream");

  app.route({
    method: ["GET", "HEAD"],
    url: "/v1/downloads/:sha256",
    config: PUBLIC,
    schema: {
      summary: "Download a file by the link that its artifact gives.",
      params: Type.Object({ sha256: api.Sha256 }),
      querystring: Type.Object({ ...signature, name: Type.Optional(api.Name) }),
      response: { 200: file, 206: file },
    },
    async handler({ method, params: { sha256 }, query, headers }, reply) {
      requireLink(services, sha256, query);
      const size = found(await platform.store.sizeOf(sha256), `blob ${sha256}`);
      const range = requestedRange(headers.range, size);
      if (range === -1) {
        reply.header("content-range", `bytes */${size}`);
        throw new HttpError(416, `The file has ${size} bytes.`);
      }
      if (range)
        reply.code(206).header("content-range", `bytes ${range.start}-${range.end}/${size}`);
      reply.type("application/octet-stream").headers({
        "content-length": range ? range.end - range.start + 1 : size,
        "content-disposition": attachment(query.name),
        "accept-ranges": "bytes",
        "x-content-type-options": "nosniff",
        etag: `"${sha256}"`,
      });
      return reply.send(
        method === "HEAD" ? Readable.from([]) : await platform.store.read(sha256, range),
      );
    },
  });

  app.get(
    "/v1/downloads/archives/:id",
    {
      config: PUBLIC,
      exposeHeadRoute: false,
      schema: {
        summary: "Download a whole artifact as a zip, by the link that it gives.",
        params: api.IdParameter,
        querystring: Type.Object({ ...signature, project: Type.String({ default: "" }) }),
        response: { 200: bytesAs("application/zip") },
      },
    },
    async ({ params: { id }, query }, reply) => {
      requireLink(services, archiveSubject(query.project, id), query);
      const artifact = found(
        await platform.project(query.project).artifacts.find(id),
        `artifact ${id}`,
      );
      const { content, bytes } = await archiveOf(artifact, platform.store);
      const name = attachment(`${archiveName(artifact)}.zip`);
      return reply
        .type("application/zip")
        .headers({ "content-length": bytes, "content-disposition": name })
        .send(content);
    },
  );

  done();
};
