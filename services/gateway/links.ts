/** Download links, which need no key. */
import { create as attachment } from "content-disposition";
import type { FastifyRequest } from "fastify";
import { setImmediate } from "node:timers/promises";
import type * as api from "../api/schemas";
import type { Artifact, ArtifactFile } from "../platform/artifacts";
import { LINK_LIFETIME_SECONDS, type SignedLink } from "./access";
import type { Services } from "./context";
import { HttpError } from "./problems";

/** Other requests get their turn after so many signatures. */
const LINKS_AT_ONCE = 16;

/** What an archive's link is signed over. No file's hash looks like it. */
export const archiveSubject = (project: string, id: string): string => `archive ${project} ${id}`;

function gatewayLink(
  { platform }: Services,
  request: FastifyRequest,
  path: string,
  query: object,
): string {
  const origin = platform.settings.ESPALIER_PUBLIC_URL ?? `${request.protocol}://${request.host}`;
  return `${origin.replace(/\/+$/, "")}${path}?${new URLSearchParams({ ...query }).toString()}`;
}

async function fileLink(
  services: Services,
  request: FastifyRequest,
  { sha256, path }: ArtifactFile,
): Promise<string> {
  const {
    platform: { store },
    access,
  } = services;
  const name = path.slice(path.lastIndexOf("/") + 1);
  if (store.presign) return store.presign(sha256, LINK_LIFETIME_SECONDS, attachment(name));
  return gatewayLink(services, request, `/v1/downloads/${sha256}`, {
    name,
    ...access.sign(sha256),
  });
}

function archiveLink(services: Services, request: FastifyRequest, id: string): string {
  const project = request.project.name;
  const signed = services.access.sign(archiveSubject(project, id));
  return gatewayLink(services, request, `/v1/downloads/archives/${id}`, { project, ...signed });
}

export function requireLink({ access }: Services, subject: string, link: SignedLink): void {
  if (!access.acceptsLink(subject, link)) {
    throw new HttpError(403, "This link is wrong or has expired. Read the artifact for a new one.");
  }
}

export async function artifactView(
  services: Services,
  request: FastifyRequest,
  artifact: Artifact,
): Promise<api.Artifact> {
  const files: api.Artifact["files"] = [];
  for (const file of artifact.files) {
    files.push({ ...file, url: await fileLink(services, request, file) });
    if (files.length % LINKS_AT_ONCE === 0) await setImmediate();
  }
  const archiveUrl = archiveLink(services, request, artifact.id);
  return { ...artifact, files, archiveUrl, createdAt: artifact.createdAt.toISOString() };
}
