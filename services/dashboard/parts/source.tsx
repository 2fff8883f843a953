import type { ReactNode } from "react";
import { Link } from "react-router";
import { useArtifact } from "../data/queries";

function artifactIdOf(source: string): string | undefined {
  return /^artifact:(\w+)$/.exec(source)?.[1];
}

/** A hub name with its commit shortened. */
function shortSource(source: string): string {
  return source.replace(/^hf:/, "").replace(/@([0-9a-f]{7})[0-9a-f]{33}$/, "@$1");
}

function ArtifactName({ id }: { id: string }): ReactNode {
  return useArtifact(id).data?.name || id;
}

/** What a recipe's source names, as people know it. */
export function SourceName({ source }: { source: string }): ReactNode {
  const id = artifactIdOf(source);
  return id ? <ArtifactName id={id} /> : shortSource(source);
}

export function SourceLink({ source }: { source: string }): ReactNode {
  const id = artifactIdOf(source);
  const name = <SourceName source={source} />;
  return id ? <Link to={`/artifacts/${id}`}>{name}</Link> : name;
}
