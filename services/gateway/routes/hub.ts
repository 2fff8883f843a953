/** The Hugging Face read API. The repository `espalier/ID` is an artifact, or a job's checkpoint. */
import { Type } from "@sinclair/typebox";
import type { FastifyReply, FastifyRequest } from "fastify";
import { whyWithheld } from "../../api/acceptance";
import type { Artifact } from "../../platform/artifacts";
import { digestOf } from "../../platform/digest";
import type { Routes } from "../context";
import { HttpError } from "../problems";
import { BLOB_RESPONSES, serveBlob } from "../serve-blob";
import { findByAnyName } from "../stacks";

const OWNER = "espalier";
const COMMIT_DIGITS = 40;

const Params = Type.Object({
  owner: Type.String({ description: `Always \`${OWNER}\`.` }),
  id: Type.String({ description: "An artifact's or a job's, or `STACK.NAME`." }),
  revision: Type.Optional(Type.String({ description: "`main`, or the commit." })),
  "*": Type.Optional(Type.String({ description: "A path." })),
});

/** OpenAPI must list only the parameters that a path has. */
function paramsOf(path: string): typeof Params {
  const absent = ["revision", "*"].filter((name) => !path.includes(name));
  return Type.Omit(Params, absent) as unknown as typeof Params;
}

const Repository = Type.Object({
  id: Type.String(),
  sha: Type.String(),
  private: Type.Boolean(),
  siblings: Type.Array(Type.Object({ rfilename: Type.String(), size: Type.Integer() })),
});

const Entry = Type.Object({
  type: Type.String({ enum: ["file", "directory"] }),
  path: Type.String(),
  size: Type.Integer(),
  oid: Type.String(),
});

/** The hub's clients tell errors apart by a header, and take a bare 404 for a broken connection. */
function missing(reply: FastifyReply, code: string, message: string): HttpError {
  reply.header("x-error-code", code);
  return new HttpError(404, message);
}

interface Found {
  artifact: Artifact;
  /** An artifact never changes, so its one commit is the hash of its files. */
  commit: string;
}

async function findRepository(
  { project }: FastifyRequest,
  { owner, id, revision = "main" }: { owner: string; id: string; revision?: string },
  reply: FastifyReply,
): Promise<Found> {
  // A repository's name cannot hold a colon.
  const artifact = await findByAnyName(project, id.replace(".", ":"));
  if (owner !== OWNER || !artifact) {
    throw missing(
      reply,
      "RepoNotFound",
      `Name an artifact, or a job that has a checkpoint, as ${OWNER}/ID.`,
    );
  }
  const withheld = whyWithheld(artifact);
  if (withheld) {
    // The hub's clients show this header. The failure itself may name a task in any script.
    const hint = `This result is below its quality floor. To use it, run: espalier accept ${artifact.id}`;
    reply.headers({ "x-error-code": "GatedRepo", "x-error-message": hint });
    throw new HttpError(403, withheld);
  }
  const commit = artifact.digest.slice(0, COMMIT_DIGITS);
  if (revision !== "main" && revision !== commit) {
    throw missing(reply, "RevisionNotFound", `The revisions are main and ${commit}.`);
  }
  reply.header("x-repo-commit", commit);
  return { artifact, commit };
}

/** Every file and folder under `folder`, or only those directly in it. */
function entriesOf({ files, digest }: Artifact, folder: string, isRecursive: boolean) {
  const prefix = folder ? `${folder.replace(/\/$/, "")}/` : "";
  const inside = files.filter(({ path }) => path.startsWith(prefix));
  const folders = inside.flatMap(({ path }) =>
    [...path.matchAll(/\//g)].map(({ index }) => path.slice(0, index)),
  );
  const entries = [
    ...[...new Set(folders)].map((path) => ({
      type: "directory",
      path,
      size: 0,
      oid: digestOf({ digest, path }),
    })),
    ...inside.map(({ path, bytes, sha256 }) => ({ type: "file", path, size: bytes, oid: sha256 })),
  ];
  return entries.filter(
    ({ path }) =>
      path.length > prefix.length && (isRecursive || !path.includes("/", prefix.length)),
  );
}

export const hubRoutes: Routes = (app, { platform }) => {
  for (const ending of ["", "/revision/:revision"]) {
    app.get(
      `/hub/api/models/:owner/:id${ending}`,
      {
        schema: {
          summary: "Describe an artifact as a hub model.",
          params: paramsOf(ending),
          response: { 200: Repository },
        },
      },
      async (request, reply) => {
        const { artifact, commit } = await findRepository(request, request.params, reply);
        const siblings = artifact.files.map(({ path, bytes }) => ({
          rfilename: path,
          size: bytes,
        }));
        return { id: `${OWNER}/${request.params.id}`, sha: commit, private: true, siblings };
      },
    );
  }

  for (const ending of ["/tree/:revision", "/tree/:revision/*"]) {
    app.get(
      `/hub/api/models/:owner/:id${ending}`,
      {
        schema: {
          summary: "List an artifact's files as the hub does.",
          params: paramsOf(ending),
          querystring: Type.Object({ recursive: Type.String({ default: "false" }) }),
          response: { 200: Type.Array(Entry) },
        },
      },
      async (request, reply) => {
        const { params, query } = request;
        const { artifact } = await findRepository(request, params, reply);
        const entries = entriesOf(artifact, params["*"] ?? "", /^(true|1)$/i.test(query.recursive));
        if (entries.length === 0) throw missing(reply, "EntryNotFound", "There is no such folder.");
        return entries;
      },
    );
  }

  app.route({
    method: ["GET", "HEAD"],
    url: "/hub/:owner/:id/resolve/:revision/*",
    schema: {
      summary: "Download a file as from the hub.",
      params: Params,
      response: BLOB_RESPONSES,
    },
    async handler(request, reply) {
      const { artifact } = await findRepository(request, request.params, reply);
      const file = artifact.files.find(({ path }) => path === request.params["*"]);
      if (!file) throw missing(reply, "EntryNotFound", "There is no such file.");
      return reply.send(await serveBlob(platform.store, file, request, reply));
    },
  });
};
