import type { ReactNode } from "react";
import type { Artifact } from "../../api";
import { ActionButton } from "../parts/action-button";
import { Notice } from "../parts/states";
import { useSession } from "../session/session";

export function FailureBadge({ artifact: { failure } }: { artifact: Artifact }): ReactNode {
  return (
    failure && (
      <span className="status failed" title={failure.message}>
        below its floor
      </span>
    )
  );
}

/** Stands in for the ways to use a result that missed its floor, until a user accepts it. */
export function Withheld({ artifact: { id } }: { artifact: Artifact }): ReactNode {
  const { client, maySubmit } = useSession();
  return (
    <div className="column">
      <Notice tone="info">
        It is kept, but it is not pulled, served or stacked until someone accepts it, here or with{" "}
        <code>espalier accept {id}</code>.
      </Notice>
      {maySubmit && (
        <div className="actions start">
          <ActionButton label="Accept it anyway" run={() => client.acceptArtifact(id)} />
        </div>
      )}
    </div>
  );
}
