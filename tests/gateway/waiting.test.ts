import { statfsSync } from "node:fs";
import { whyStalled } from "../../services/gateway/readiness";
import { whyWaiting } from "../../services/gateway/waiting";

// Filling a real disk takes a mount, which only root may make.
jest.mock("node:fs", () => ({ ...jest.requireActual("node:fs"), statfsSync: jest.fn() }));

test.each([
  [0, { reason: "outage", message: expect.stringMatching(/The disk that holds .* is full/) }],
  [1e6, null],
])(
  "with %i blocks free in the home, a job names a full disk only if it is",
  async (bavail, why) => {
    statfsSync.mockReturnValue({ bavail, bsize: 4096, blocks: 1e7 });
    const workers = [{ id: "worker" }];
    const stall = await whyStalled({ settings: {}, workers: { recent: async () => workers } });
    const waiting = whyWaiting({ status: "running", worker: "worker" }, workers, undefined, stall);
    expect(waiting).toEqual(why && { ...why, place: null });
  },
);
