import { whyWaiting } from "../../services/gateway/waiting";

const workers = [{ id: "worker", device: "cpu", memoryBytes: 1 }];
const begun = { status: "running", worker: null, cpuBytes: 0 };
const turn = { place: 2, isOutranked: false, hasOtherProjects: false, waitedSeconds: 0 };

test.each([
  [{ isOutranked: true }, /paused.*higher priority.*number 2/],
  [{ hasOtherProjects: true }, /paused.*projects take turns.*number 2/],
  [{ waitedSeconds: 5 }, /paused.*until a worker is free/],
])("a displaced job says why it waits: %j", (cause, message) => {
  expect(whyWaiting(begun, workers, { ...turn, ...cause })).toEqual({
    reason: "turn",
    place: 2,
    message: expect.stringMatching(message),
  });
});

test("a job that is only between two steps does not wait", () => {
  expect(whyWaiting(begun, workers, turn)).toBeNull();
});
