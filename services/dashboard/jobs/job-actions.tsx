import { useState, type ReactNode } from "react";
import { Link, useNavigate } from "react-router";
import { isActive, type Job } from "../../api";
import { randomKey } from "../../api/client";
import { ActionButton } from "../parts/action-button";
import { useSession } from "../session/session";

export function JobActions({ job }: { job: Job }): ReactNode {
  const { client, maySubmit } = useSession();
  const navigate = useNavigate();
  // However often Retry is pressed here, the gateway makes one job.
  const [retryKey] = useState(randomKey);
  if (!maySubmit) return null;

  const question = `Cancel ${job.name}? The work of its running stage is lost.`;
  async function retry(): Promise<void> {
    await navigate(`/jobs/${(await client.retry(job.id, retryKey)).id}`);
  }
  return (
    <>
      {isActive(job) && (
        <ActionButton
          label="Cancel"
          confirm={{ question, yes: "Cancel the job" }}
          run={() => client.cancel(job.id)}
        />
      )}
      {["failed", "cancelled"].includes(job.status) && <ActionButton label="Retry" run={retry} />}
      <Link className="button" to={`/new?from=${job.id}`}>
        Clone
      </Link>
    </>
  );
}
