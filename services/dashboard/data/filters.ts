import { useSearchParams } from "react-router";

type Filters = Partial<Record<string, string>>;

/** A page's choices, kept in its address so that they can be reloaded and shared. */
export function useFilters(): [Filters, (change: Filters) => void] {
  const [parameters, setParameters] = useSearchParams();
  const filters: Filters = Object.fromEntries(parameters);

  function setFilters(change: Filters): void {
    const changed: Filters = { ...filters, cursor: "", ...change };
    const given = Object.entries(changed).filter(([, value]) => value) as [string, string][];
    setParameters(given, { replace: change.cursor === undefined });
  }
  return [filters, setFilters];
}
