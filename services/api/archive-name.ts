import type { Artifact } from "./schemas";

/** What an artifact's zip, and the folder in it, are called. Safe on any system, and in a shell. */
export function archiveName({ name, kind, id }: Pick<Artifact, "name" | "kind" | "id">): string {
  const plain = name.replace(/[^\p{L}\p{N}._-]+/gu, "-").slice(0, 80);
  return plain.replace(/^[.-]+|[.-]+$/g, "") || `${kind}-${id}`;
}
