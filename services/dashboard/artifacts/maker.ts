import { useQuery, type UseQueryResult } from "@tanstack/react-query";
import type { Artifact, Job } from "../../api";
import { useSession } from "../session/session";
import { isMember } from "./contents";

function made({ checkpoint, report }: Job, id: string): boolean {
  return checkpoint === id || (report?.exports ?? []).some(({ artifact }) => artifact === id);
}

/** Finds the job whose result or export an artifact is. Other artifacts have none. */
export function useMaker(artifact: Artifact): UseQueryResult<Job | null> {
  const { client } = useSession();
  const { id, kind } = artifact;
  return useQuery({
    queryKey: ["maker", id],
    enabled: ["checkpoint", "export"].includes(kind) && !isMember(artifact),
    async queryFn() {
      const { items } = await client.jobs({ artifact: id, details: false, limit: 200 });
      const maker = items.find((job) => made(job, id));
      return maker ? client.job(maker.id) : null;
    },
  });
}
