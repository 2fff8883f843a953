import { useMutation, useQuery, type UseQueryResult } from "@tanstack/react-query";
import { useState } from "react";
import { ApiError, isRefusal, UnreachableError } from "../../api";
import type { Job, NewRecipe, PlanSummary } from "../../api";
import { randomKey } from "../../api/client";
import { useSettled } from "../data/timers";
import { useSession } from "../session/session";

const TYPING_MS = 600;
const REPLAN_MS = 3000;
const OUTAGE_STATUSES = [502, 503, 504];

interface Submission {
  /** The plan of the recipe as it was when the typing last paused. */
  plan: UseQueryResult<PlanSummary>;
  isPlanCurrent: boolean;
  /** What is wrong with the recipe as it is now. */
  error?: Error;
  /** The exports that the result allows, even while the recipe asks for one that it does not. */
  exports?: PlanSummary["exports"];
  /** Whether the gateway was away when the recipe was submitted, and has come back. */
  wasCutOff: boolean;
  isSubmitting: boolean;
  submit: () => Promise<Job>;
}

export function canBePlanned({ model }: NewRecipe): boolean {
  return model !== "";
}

function isOutage(error: Error): boolean {
  if (error instanceof ApiError) return OUTAGE_STATUSES.includes(error.problem.status);
  return error instanceof UnreachableError;
}

function usePlan(recipe: NewRecipe, isWanted = true): UseQueryResult<PlanSummary> {
  const { client } = useSession();
  return useQuery({
    queryKey: ["plan", JSON.stringify(recipe)],
    queryFn: () => client.plan(recipe),
    enabled: isWanted && canBePlanned(recipe),
    refetchOnWindowFocus: false,
    // A hub that cannot be reached is this recipe's trouble, and no outage of the gateway.
    retry: false,
    refetchInterval: ({ state: { error } }) => (error && !isRefusal(error) ? REPLAN_MS : false),
  });
}

export function useSubmission(recipe: NewRecipe): Submission {
  const { client } = useSession();
  const text = JSON.stringify(recipe);
  const settled = useSettled(text, TYPING_MS);
  const planned = JSON.parse(settled) as NewRecipe;
  const plan = usePlan(planned);
  const refusedField = plan.error instanceof ApiError ? plan.error.problem.field : undefined;
  const withoutExports = usePlan(
    { ...planned, exports: undefined },
    refusedField?.startsWith("exports") ?? false,
  );

  // Sent again after a lost answer, the same recipe makes no second job.
  const [keys] = useState(() => new Map<string, string>());
  const { mutateAsync, isPending, error, variables, submittedAt } = useMutation({
    mutationFn(sent: string) {
      if (!keys.has(sent)) keys.set(sent, randomKey());
      return client.submit(JSON.parse(sent) as NewRecipe, keys.get(sent));
    },
    // The plan is asked for until the gateway answers, which tells when the outage is over.
    onError: (cause) => void (isOutage(cause) && plan.refetch()),
  });

  const isPlanCurrent = settled === text;
  const failure = variables === text ? error : null;
  const hasAnswered = plan.error ? !isOutage(plan.error) : plan.dataUpdatedAt > submittedAt;
  const wasCutOff = failure !== null && isOutage(failure) && hasAnswered;
  return {
    plan,
    wasCutOff,
    exports: (plan.data ?? withoutExports.data)?.exports,
    isPlanCurrent,
    error: (!wasCutOff && failure) || (isPlanCurrent && plan.error) || undefined,
    isSubmitting: isPending,
    submit: () => mutateAsync(text),
  };
}
