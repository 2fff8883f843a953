export async function expectProblem(responding, status, detail) {
  const response = await responding;
  expect(response.headers.get("content-type")).toMatch(/^application\/problem\+json/);
  expect({ ...(await response.json()), code: response.status }).toMatchObject({
    code: status,
    status,
    title: expect.any(String),
    detail: expect.stringMatching(detail),
  });
}

/** For a call of the client's. */
export const expectRefusal = (call, status, detail = /./) =>
  expect(call).rejects.toMatchObject({
    problem: { status, detail: expect.stringMatching(detail) },
  });
