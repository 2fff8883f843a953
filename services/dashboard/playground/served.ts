import type { ServedModel } from "../../api";

/** A stack whose members have no text cannot select one, so its first member stands in for it. */
export function servedAs(wanted: string, models: readonly Pick<ServedModel, "id">[]): string {
  if (models.some(({ id }) => id === wanted)) return wanted;
  const stack = wanted.replace(/:auto$/, "");
  return models.find(({ id }) => id.startsWith(`${stack}:`))?.id ?? wanted;
}
