import type { ReactNode } from "react";
import { Link } from "react-router";
import type { Artifact } from "../../api";
import { useArtifact, useArtifacts } from "../data/queries";
import { Loaded } from "../parts/states";
import { sizeOf } from "./contents";

/** A checkpoint has one source. Its further parents are its exports. */
function sourcesOf({ kind, parents }: Artifact): string[] {
  return kind === "checkpoint" ? parents.slice(0, 1) : parents;
}

function Relative({ artifact }: { artifact: Artifact }): ReactNode {
  const { id, name, kind } = artifact;
  return (
    <>
      <Link to={`/artifacts/${id}`}>{name || id}</Link>{" "}
      <span className="quiet">
        {kind}, {sizeOf(artifact)}
      </span>
    </>
  );
}

interface AncestorsProps {
  ids: readonly string[];
  /** Ids follow content, so a job that changes nothing can make an artifact its own ancestor. */
  path: readonly string[];
}

function Ancestor({ id, path }: { id: string; path: readonly string[] }): ReactNode {
  const { data, error } = useArtifact(id);
  if (!data) return <li className="quiet">{error ? `${id}, deleted` : id}</li>;
  return (
    <li>
      <Relative artifact={data} />
      <Ancestors ids={sourcesOf(data)} path={[...path, id]} />
    </li>
  );
}

function Ancestors({ ids, path }: AncestorsProps): ReactNode {
  const unseen = ids.filter((id) => !path.includes(id));
  if (unseen.length === 0) return null;
  return (
    <ul className="tree">
      {unseen.map((id) => (
        <Ancestor key={id} id={id} path={path} />
      ))}
    </ul>
  );
}

export function Lineage({ artifact }: { artifact: Artifact }): ReactNode {
  const { id } = artifact;
  const parents = sourcesOf(artifact);
  const exports = artifact.parents.slice(parents.length);
  const children = useArtifacts({ parent: id });
  return (
    <div className="halves">
      <div>
        <h3>Made from</h3>
        {parents.length === 0 && <p className="quiet">No other artifact.</p>}
        <Ancestors ids={parents} path={[id]} />
      </div>
      {exports.length > 0 && (
        <div>
          <h3>Its exports</h3>
          <Ancestors ids={exports} path={[id, ...parents]} />
        </div>
      )}
      <div>
        <h3>Went into</h3>
        <Loaded query={children}>
          {({ items, next }) => (
            <>
              {items.length === 0 && <p className="quiet">Nothing yet.</p>}
              <ul className="tree">
                {items.map((child) => (
                  <li key={child.id}>
                    <Relative artifact={child} />
                  </li>
                ))}
              </ul>
              {next && <p className="hint">These are the newest {items.length}.</p>}
            </>
          )}
        </Loaded>
      </div>
    </div>
  );
}
