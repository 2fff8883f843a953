/** The Hugging Face read API. The repository `espalier/ID` is an artifact, or a job's checkpoint. */
import { Type } from "@sinclair/typebox";
import type { FastifyReply, FastifyRequest } from "fastify";
import { whyWithheld } from "../../api/acceptance";
import type { Artifact } from "../../platform/artifacts";
import type { Routes } from "../context";
import { entriesOf, entriesUnder, Entry, fileEntry, OID_DIGITS } from "../hub-entries";
import { HttpError } from "../problems";
import { BLOB_RESPONSES, serveBlob } from "../serve-blob";
import { findByAnyName } from "../stacks";

const FORM = "application/x-www-form-urlencoded";
const OWNER = "espalier";
const REPOSITORY = "/hub/api/models/:owner/:id";
/** Each of these names the one commit that there is. */
const BRANCH_NAMES = ["main", "HEAD", "refs/heads/main"];

const Params = Type.Object({
  owner: Type.String({ description: `Always \`${OWNER}\`.` }),
  id: Type.String({ description: "An artifact's or a job's, or `STACK.NAME`." }),
  revision: Type.Optional(Type.String({ description: "`main`, `HEAD` or the commit." })),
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
  gated: Type.Boolean(),
  lastModified: Type.String(),
  siblings: Type.Array(
    Type.Object({
      rfilename: Type.String(),
      size: Type.Integer(),
      blobId: Type.String(),
      lfs: Type.Object({
        sha256: Type.String(),
        size: Type.Integer(),
        pointerSize: Type.Integer(),
      }),
    }),
  ),
});

const RefList = Type.Array(
  Type.Object({ name: Type.String(), ref: Type.String(), targetCommit: Type.String() }),
);
const Refs = Type.Object({
  branches: RefList,
  tags: RefList,
  converts: RefList,
  pullRequests: RefList,
});

const Commit = Type.Object({
  id: Type.String(),
  title: Type.String(),
  message: Type.String(),
  authors: Type.Array(Type.Object({ user: Type.String() })),
  date: Type.String(),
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
  const commit = artifact.digest.slice(0, OID_DIGITS);
  if (!BRANCH_NAMES.includes(revision) && revision !== commit) {
    throw missing(reply, "RevisionNotFound", `The revisions are main and ${commit}.`);
  }
  reply.header("x-repo-commit", commit);
  return { artifact, commit };
}

export const hubRoutes: Routes = (app, { platform }) => {
  // The hub's Python client sends its paths as a form, and the JavaScript one as JSON.
  app.addContentTypeParser(FORM, { parseAs: "string" }, (_request, body, next) =>
    next(null, { paths: new URLSearchParams(body as string).getAll("paths") }),
  );

  for (const ending of ["", "/revision/:revision"]) {
    app.get(
      REPOSITORY + ending,
      {
        schema: {
          operationId: ending ? "getHubRevision" : "getHubModel",
          summary: "Describe an artifact as a hub model.",
          params: paramsOf(ending),
          response: { 200: Repository },
        },
      },
      async (request, reply) => {
        const { artifact, commit } = await findRepository(request, request.params, reply);
        const siblings = artifact.files.map(fileEntry).map(({ path, size, oid, lfs }) => {
          return { rfilename: path, size, blobId: oid, lfs: { ...lfs, sha256: lfs.oid } };
        });
        const [id, lastModified] = [
          `${OWNER}/${request.params.id}`,
          artifact.createdAt.toISOString(),
        ];
        return { id, sha: commit, private: true, gated: false, lastModified, siblings };
      },
    );
  }

  for (const ending of ["/tree/:revision", "/tree/:revision/*"]) {
    app.get(
      REPOSITORY + ending,
      {
        schema: {
          operationId: ending.endsWith("*") ? "listHubFolder" : "listHubFiles",
          summary: "List an artifact's files as the hub does.",
          params: paramsOf(ending),
          querystring: Type.Object({ recursive: Type.String({ default: "false" }) }),
          response: { 200: Type.Array(Entry) },
        },
      },
      async (request, reply) => {
        const { params, query } = request;
        const { artifact } = await findRepository(request, params, reply);
        const entries = entriesUnder(
          artifact,
          params["*"] ?? "",
          /^(true|1)$/i.test(query.recursive),
        );
        if (entries.length === 0) throw missing(reply, "EntryNotFound", "There is no such folder.");
        return entries;
      },
    );
  }

  app.post(
    `${REPOSITORY}/paths-info/:revision`,
    {
      config: { role: "read" },
      schema: {
        operationId: "getHubPaths",
        summary: "Describe those of the paths that an artifact has.",
        consumes: ["application/json", FORM],
        params: paramsOf("revision"),
        body: Type.Object({ paths: Type.Array(Type.String()) }),
        response: { 200: Type.Array(Entry) },
      },
    },
    async (request, reply) => {
      const { artifact } = await findRepository(request, request.params, reply);
      const wanted = new Set(request.body.paths.map((path) => path.replace(/\/$/, "")));
      return entriesOf(artifact, (path) => wanted.has(path));
    },
  );

  app.get(
    `${REPOSITORY}/refs`,
    {
      schema: {
        operationId: "listHubRefs",
        summary: "List an artifact's one branch.",
        params: paramsOf(""),
        response: { 200: Refs },
      },
    },
    async (request, reply) => {
      const { commit } = await findRepository(request, request.params, reply);
      const main = { name: "main", ref: "refs/heads/main", targetCommit: commit };
      return { branches: [main], tags: [], converts: [], pullRequests: [] };
    },
  );

  app.get(
    `${REPOSITORY}/commits/:revision`,
    {
      schema: {
        operationId: "listHubCommits",
        summary: "List an artifact's one commit.",
        params: paramsOf("revision"),
        response: { 200: Type.Array(Commit) },
      },
    },
    async (request, reply) => {
      const { artifact, commit } = await findRepository(request, request.params, reply);
      const date = artifact.createdAt.toISOString();
      return [{ id: commit, title: artifact.name, message: "", authors: [], date }];
    },
  );

  app.route({
    method: ["GET", "HEAD"],
    url: "/hub/:owner/:id/resolve/:revision/*",
    schema: {
      operationId: "downloadHubFile",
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
