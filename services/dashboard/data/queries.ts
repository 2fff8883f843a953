/** What the pages read, and how often each is read again. */
import { keepPreviousData, useQuery, type UseQueryResult } from "@tanstack/react-query";
import { isActive } from "../../api";
import type * as api from "../../api";
import { useSession } from "../session/session";

const LIVE_MS = 2000;
const LIST_MS = 10_000;
/** Well within the hour that download links last. */
const LINKS_MS = 10 * 60_000;

export function useJobs(query: Partial<api.JobQuery>): UseQueryResult<api.Page<api.Job>> {
  const { client } = useSession();
  return useQuery({
    queryKey: ["jobs", query],
    queryFn: () => client.jobs({ ...query, details: false }),
    refetchInterval: LIVE_MS,
    placeholderData: keepPreviousData,
  });
}

export function useJob(id: string): UseQueryResult<api.Job> {
  const { client } = useSession();
  return useQuery({
    queryKey: ["job", id],
    queryFn: () => client.job(id),
    refetchInterval: ({ state }) => (state.data && isActive(state.data) ? LIVE_MS : false),
  });
}

export function useArtifacts(
  query: Partial<api.ArtifactQuery>,
): UseQueryResult<api.Page<api.Artifact>> {
  const { client } = useSession();
  return useQuery({
    queryKey: ["artifacts", query],
    queryFn: () => client.artifacts(query),
    refetchInterval: LIST_MS,
    placeholderData: keepPreviousData,
  });
}

export function useArtifact(id: string): UseQueryResult<api.Artifact> {
  const { client } = useSession();
  return useQuery({
    queryKey: ["artifact", id],
    queryFn: () => client.artifact(id),
    staleTime: LINKS_MS,
    refetchInterval: LINKS_MS,
  });
}

export function useWorkers(): UseQueryResult<api.WorkerInfo[]> {
  const { client } = useSession();
  return useQuery({
    queryKey: ["workers"],
    queryFn: () => client.workers(),
    refetchInterval: LIVE_MS,
  });
}

export function useMethods(): UseQueryResult<api.MethodInfo[]> {
  const { client } = useSession();
  return useQuery({ queryKey: ["methods"], queryFn: () => client.methods() });
}

export function useStack(id: string): UseQueryResult<api.Stack> {
  const { client } = useSession();
  return useQuery({ queryKey: ["stack", id], queryFn: () => client.stack(id) });
}

export function useModels(): UseQueryResult<api.ServedModel[]> {
  const { client } = useSession();
  return useQuery({
    queryKey: ["models"],
    queryFn: () => client.models(),
    refetchInterval: LIST_MS,
  });
}
