import type { FastifyRequest } from "fastify";
import * as api from "../../api/schemas";
import type { Artifact, ArtifactFile } from "../../platform/artifacts";
import { ADMIN, type Routes } from "../context";
import { artifactView } from "../links";
import { found, HttpError } from "../problems";
import { findByAnyName, findWithMembers } from "../stacks";

/** Enough for the most files, each with the longest path. */
const MANIFEST_BYTES = 5 * 2 ** 20;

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

export const artifactRoutes: Routes = (app, services) => {
  const { platform, uploads } = services;

  const view = (artifact: Artifact, request: FastifyRequest): Promise<api.Artifact> =>
    artifactView(services, request, artifact);

  app.post(
    "/v1/artifacts",
    {
      bodyLimit: MANIFEST_BYTES,
      schema: {
        operationId: "createArtifact",
        summary: "Make an artifact of uploaded blobs. The same files give the same id.",
        body: api.NewArtifact,
        response: { 201: api.Artifact },
      },
    },
    async (request, reply) => {
      const { name: project, artifacts } = request.project;
      checkPaths(request.body.files.map(({ path }) => path));
      const sizes = await uploads.claim(
        project,
        request.body.files.map(({ sha256 }) => sha256),
      );
      const files: ArtifactFile[] = [];
      for (const { path, sha256 } of request.body.files) {
        const bytes = sizes.get(sha256);
        if (bytes === undefined) {
          throw new HttpError(
            422,
            `${path} has not been uploaded. Send it to POST /v1/blobs first.`,
          );
        }
        files.push({ path, sha256, bytes });
      }
      const { kind, name } = request.body;
      const artifact = await artifacts.create(kind, files, [], { name });
      await platform.holds.release(
        { project },
        files.map(({ sha256 }) => sha256),
      );
      return reply.code(201).send(await view(artifact, request));
    },
  );

  app.get(
    "/v1/artifacts",
    {
      schema: {
        operationId: "listArtifacts",
        summary: "List artifacts, newest first.",
        querystring: api.ArtifactQuery,
        response: { 200: api.countedPageOf(api.Artifact) },
      },
    },
    async (request) => {
      const { project, query } = request;
      const { items, next } = await project.artifacts.list(query, query);
      const views = await Promise.all(items.map((artifact) => view(artifact, request)));
      const place = query.count ? await project.artifacts.placeOf(query, query) : undefined;
      return { items: views, next, place };
    },
  );

  app.get(
    "/v1/artifacts/:id",
    {
      schema: {
        operationId: "getArtifact",
        summary: "Read an artifact, or a stack's member as `ID:NAME`, with links to its files.",
        params: api.IdParameter,
        response: { 200: api.Artifact },
      },
    },
    async (request) => {
      const { id } = request.params;
      return view(found(await findWithMembers(request.project, id), `artifact ${id}`), request);
    },
  );

  app.post(
    "/v1/artifacts/:id/accept",
    {
      schema: {
        operationId: "acceptArtifact",
        summary: "Allow a result that missed its floor to be pulled, served and stacked.",
        params: api.IdParameter,
        response: { 200: api.Artifact },
      },
    },
    async (request) => {
      const {
        project,
        params: { id },
        caller,
        log,
      } = request;
      const artifact = found(await findByAnyName(project, id), `artifact ${id}`);
      if (!artifact.failure) return view(artifact, request);
      log.info({ artifact: artifact.id, by: caller.id }, "A failed result was accepted");
      return view(await project.artifacts.accept(artifact), request);
    },
  );

  app.delete(
    "/v1/artifacts/:id",
    {
      config: ADMIN,
      schema: {
        operationId: "deleteArtifact",
        summary: "Delete an artifact that no unfinished job uses, and free its unshared files.",
        params: api.IdParameter,
        response: { 204: api.Nothing },
      },
    },
    async ({ project, params: { id }, caller, log }, reply) => {
      found((await project.deletion.artifact(id)) || undefined, `artifact ${id}`);
      log.info({ artifact: id, by: caller.id }, "An artifact was deleted");
      return reply.code(204).send(null);
    },
  );
};
