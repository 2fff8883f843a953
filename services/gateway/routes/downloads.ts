import { Type } from "@sinclair/typebox";
import { create as attachment } from "content-disposition";
import * as api from "../../api/schemas";
import { archiveName } from "../../api/archive-name";
import { LostBlobError } from "../../platform/store/errors";
import { archiveOf } from "../archive";
import { PUBLIC, type Routes } from "../context";
import { archiveSubject, requireLink } from "../links";
import { found, HttpError } from "../problems";
import { BLOB_RESPONSES, bytesAs, serveBlob } from "../serve-blob";
import { findWithMembers } from "../stacks";

const signature = {
  expires: Type.Integer({ default: 0 }),
  signature: Type.String({ default: "" }),
};

export const downloadRoutes: Routes = (app, services) => {
  const { platform } = services;

  app.route({
    method: ["GET", "HEAD"],
    url: "/v1/downloads/:sha256",
    config: PUBLIC,
    schema: {
      operationId: "downloadFile",
      summary: "Download a file by the link that its artifact gives.",
      params: Type.Object({ sha256: api.Sha256 }),
      querystring: Type.Object({ ...signature, name: Type.Optional(api.Name) }),
      response: BLOB_RESPONSES,
    },
    async handler(request, reply) {
      const {
        params: { sha256 },
        query,
      } = request;
      requireLink(services, sha256, query);
      const bytes = await platform.store.sizeOf(sha256);
      if (bytes === undefined) {
        if (await platform.holds.isNamed(sha256)) throw new LostBlobError(sha256, "missing");
        throw new HttpError(404, `There is no blob ${sha256}.`);
      }
      return reply.send(
        await serveBlob(platform.store, { sha256, bytes, name: query.name }, request, reply),
      );
    },
  });

  app.get(
    "/v1/downloads/archives/:id",
    {
      config: PUBLIC,
      exposeHeadRoute: false,
      schema: {
        operationId: "downloadArchive",
        summary: "Download a whole artifact as a zip, by the link that it gives.",
        params: api.IdParameter,
        querystring: Type.Object({ ...signature, project: Type.String({ default: "" }) }),
        response: { 200: bytesAs("application/zip") },
      },
    },
    async ({ params: { id }, query }, reply) => {
      requireLink(services, archiveSubject(query.project, id), query);
      const artifact = found(
        await findWithMembers(platform.project(query.project), id),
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
};
