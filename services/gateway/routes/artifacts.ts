import { Type } from "@sinclair/typebox";
import type { FastifyRequest } from "fastify";
import * as api from "../../api/schemas";
import type { Artifact, ArtifactFile } from "../../platform/artifacts";
import { LINK_LIFETIME_SECONDS } from "../access";
import { ADMIN, type Routes } from "../context";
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

export const artifactRoutes: Routes = (app, { platform: { store, holds }, access }, done) => {
  async function linkTo(sha256: string, request: FastifyRequest): Promise<string> {
    if (store.presign) return store.presign(sha256, LINK_LIFETIME_SECONDS);
    const origin = process.env.ESPALIER_PUBLIC_URL || `${request.protocol}://${request.host}`;
    const { expires, signature } = access.sign(sha256);
    const query = `expires=${expires}&signature=${signature}`;
    return `${origin.replace(/\/+$/, "")}/v1/downloads/${sha256}?${query}`;
  }

  async function view(artifact: Artifact, request: FastifyRequest): Promise<api.Artifact> {
    const files = await Promise.all(
      artifact.files.map(async (file) => ({ ...file, url: await linkTo(file.sha256, request) })),
    );
    return { ...artifact, files, createdAt: artifact.createdAt.toISOString() };
  }

  /** The size of a file that the project has sent, which is then safe from sweeping. */
  async function claim(project: string, sha256: string): Promise<number | undefined> {
    if (!(await holds.isKnownTo(project, sha256))) return undefined;
    await holds.take({ project }, sha256);
    return store.sizeOf(sha256);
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
      const { name: project, artifacts } = request.project;
      checkPaths(request.body.files.map(({ path }) => path));
      const files: ArtifactFile[] = [];
      for (const { path, sha256 } of request.body.files) {
        const bytes = await claim(project, sha256);
        if (bytes === undefined) {
          throw new HttpError(
            422,
            `${path} has not been uploaded. Send it to POST /v1/blobs first.`,
          );
        }
        files.push({ path, sha256, bytes });
      }
      const artifact = await artifacts.create(request.body.kind, files);
      await holds.release(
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
        summary: "List artifacts, newest first.",
        querystring: Type.Object({ ...api.pageQuery, kind: Type.Optional(api.ArtifactKind) }),
        response: { 200: api.pageOf(api.Artifact) },
      },
    },
    async (request) => {
      const { items, next } = await request.project.artifacts.list(
        request.query,
        request.query.kind,
      );
      return { items: await Promise.all(items.map((artifact) => view(artifact, request))), next };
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
      return view(found(await request.project.artifacts.find(id), `artifact ${id}`), request);
    },
  );

  app.delete(
    "/v1/artifacts/:id",
    {
      config: ADMIN,
      schema: {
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

  done();
};
