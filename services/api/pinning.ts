function isObject(value: unknown): value is Record<string, unknown> {
  return typeof value === "object" && value !== null;
}

/**
 * Copies a job's request, with each hub source at the commit that the job's recipe has in the same
 * place. Matching by place needs no list of the fields that can hold a source.
 */
export function pinnedAs<Value>(planned: unknown, request: Value): Value {
  if (typeof request === "string") {
    const isSource = request.startsWith("hf:") && typeof planned === "string";
    return isSource ? (planned as Value) : request;
  }
  if (Array.isArray(request) && Array.isArray(planned)) {
    return request.map((item: unknown, index) => pinnedAs(planned[index], item)) as Value;
  }
  if (!isObject(request) || !isObject(planned)) return request;
  const fields = Object.entries(request).map(([key, item]) => [key, pinnedAs(planned[key], item)]);
  return Object.fromEntries(fields) as Value;
}
