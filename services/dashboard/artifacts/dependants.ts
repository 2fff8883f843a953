/** What was made from an artifact, for the question that comes before a deletion. */
import { useQuery } from "@tanstack/react-query";
import { listed } from "../../compression/stage/wording";
import { useSession } from "../session/session";

const MOST_NAMED = 5;

/** Names the jobs that use an artifact, apart from `ownJob`, and the stacks that hold it. */
export function useDependants(id: string | null, ownJob?: string): string[] {
  const { client } = useSession();
  const { data = [] } = useQuery({
    queryKey: ["dependants", id, ownJob],
    async queryFn() {
      if (!id) return [];
      const jobs = await client.jobs({ artifact: id, details: false });
      const stacks = await client.artifacts({ parent: id, kind: "delta-stack" });
      return [
        ...jobs.items.filter((job) => job.id !== ownJob).map(({ name }) => `the job ${name}`),
        ...stacks.items.map((stack) => `the stack ${stack.name || stack.id}`),
      ];
    },
  });
  return data;
}

export function dependantsSentence(subject: string, names: readonly string[]): string {
  if (names.length === 0) return "";
  const shown = [...names.slice(0, MOST_NAMED), ...(names.length > MOST_NAMED ? ["more"] : [])];
  return ` ${subject} is used by ${listed(shown)}.`;
}
