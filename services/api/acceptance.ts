import type { Artifact } from "./schemas";

/** Says why a result may not be used yet, if it missed its floor and nobody has accepted it. */
export function whyWithheld({ id, failure }: Pick<Artifact, "id" | "failure">): string | undefined {
  if (!failure || failure.isAccepted) return undefined;
  return `${failure.message} To use it anyway, run \`espalier accept ${id}\`, or send POST /v1/artifacts/${id}/accept.`;
}
