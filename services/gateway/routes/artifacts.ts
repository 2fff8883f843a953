import { Type } from "@sinclair/typebox";
import type { FastifyRequest } from "fastify";
import * as api from "../../api/schemas";
import type { Artifact, ArtifactFile } from "../../platform/artifacts";
import type { Routes } from "../context";
import { found, HttpError } from "../problems";

function checkPaths(paths: readonly string[]): void {
  const unsafe = paths.find((path) => !api.isSafePath(path));
  if (unsafe !== undefined) {
    throw new HttpError(
      422,
      `The path ${JSON.stringify(unsafe)} is not allowed. Use relative names joined by "/", with no "..".`,
    );
  }
  const folders = new Set(
    paths.flatMap((path) => [...path.matchAll(/\//g)].map(({ index }) => path.slice(0, index))),
  );
  const seen = new Set<string>();
  for (const path of paths) {
    if (seen.has(path) || folders.has(path)) {
      throw new HttpError(
        422,
        `The path ${JSON.stringify(path)} is used twice. Name each file once.`,
      );
    }
    seen.add(path);
  }
}

export const artifactRoutes: Routes = (app, { platform: { artifacts, store }, access }, done) => {
  function view(artifact: Artifact, request: FastifyRequest): api.Artifact {
    const origin = process.env.ESPALIER_PUBLIC_URL || `${request.protocol}://${request.host}`;
    const files = artifact.files.map((file) => {
      const { expires, signature } = access.sign(file.sha256);
      const query = `expires=${expires}&signature=${signature}`;
      return { ...file, url: `${origin.replace(/\/+$/, "")}/v1/downloads/${file.sha256}?${query}` };
    });
    return { ...artifact, files, createdAt: artifact.createdAt.toISOString() };
  }

  app.post(
    "/v1/artifacts",
    {
      schema: {
        summary: "Make an artifact of uploaded blobs. The same files give the same id.",
        body: api.NewArtifact,
        response: { 201: api.Artifact },
      },
    },
    async (request, reply) => {
      checkPaths(request.body.files.map(({ path }) => path));
      const files: ArtifactFile[] = [];
      for (const { path, sha256 } of request.body.files) {
        const bytes = await store.sizeOf(sha256);
        if (bytes === undefined) {
          throw new HttpError(
            422,
            `${path} has not been uploaded. Send it to POST /v1/blobs first.`,
          );
        }
        files.push({ path, sha256, bytes });
      }
      return reply.code(201).send(view(await artifacts.create(request.body.kind, files), request));
    },
  );

  app.get(
    "/v1/artifacts",
    {
      schema: {
        summary: "List artifacts, newest first.",
        querystring: Type.Object({ ...api.pageQuery, kind: Type.Optional(api.ArtifactKind) }),
        response: { 200: api.pageOf(api.Artifact) },
      },
    },
    async (request) => {
      const { items, next } = await artifacts.list(request.query, request.query.kind);
      return { items: items.map((artifact) => view(artifact, request)), next };
    },
  );

  app.get(
    "/v1/artifacts/:id",
    {
      schema: {
        summary: "Read an artifact, with links to its files.",
        params: api.IdParameter,
        response: { 200: api.Artifact },
      },
    },
    async (request) => {
      const { id } = request.params;
      return view(found(await artifacts.find(id), `artifact ${id}`), request);
    },
  );

  done();
};
