import type { ReactNode } from "react";
import { useNavigate } from "react-router";
import { isActive, type Job } from "../../api";
import { dependantsSentence, useDependants } from "../artifacts/dependants";
import { ActionButton } from "../parts/action-button";
import { useSession } from "../session/session";

function DeleteButton({ job }: { job: Job }): ReactNode {
  const { client } = useSession();
  const navigate = useNavigate();
  const dependants = useDependants(job.checkpoint, job.id);
  const question = `Delete ${job.name}, with those of its results that no other job has used?${dependantsSentence("Its result", dependants)}`;
  async function remove(): Promise<void> {
    await client.deleteJob(job.id);
    await navigate("/jobs", { replace: true });
  }
  return <ActionButton label="Delete" confirm={{ question, yes: "Delete the job" }} run={remove} />;
}

export function DeleteJob({ job }: { job: Job }): ReactNode {
  const { mayDelete } = useSession();
  return mayDelete && !isActive(job) && <DeleteButton job={job} />;
}
