/** The hub's client against a hub that limits, breaks off, or lies behind a proxy. */
import { randomBytes } from "node:crypto";
import { createServer, request as forward } from "node:http";
import { dirname } from "node:path";
import { readBytes } from "../../../services/compression/sources/folder";
import { hubFolder } from "../../../services/compression/sources/hub";
import { judge } from "../../../services/worker/failure";
import { fileWith, fixtures } from "../../support/fixtures";
import { startHub } from "../../support/hub";
import { listening } from "../../support/listening";

const weights = randomBytes(200_000);
let hub;
afterEach(() => {
  hub.close();
  jest.restoreAllMocks();
});

const start = async (options) => (hub = await startHub(dirname(fileWith("w", weights)), options));

async function expectDownload(patience) {
  const folder = await hubFolder({ url: hub.url, token: "", patience }, "tiny/model", "main");
  expect(weights.equals(await readBytes(folder, "w"))).toBe(true);
}

test("a rate limit is waited out for as long as it says, with no request meanwhile", async () => {
  const limits = new Map([
    ["revision", { ratelimit: '"resolvers";r=9;t=200, "api";r=0;t=1' }],
    ["resolve", { "retry-after": "1" }],
  ]);
  let [liftedAt, early] = [0, 0];
  await start({
    intercept({ url }, response) {
      if (Date.now() < liftedAt) early++;
      const route = [...limits.keys()].find((name) => url.includes(name));
      if (!route) return false;
      liftedAt = Date.now() + 1000;
      response.writeHead(429, limits.get(route)).end();
      return limits.delete(route);
    },
  });
  const onWait = jest.fn();
  await expectDownload({ outageSeconds: 0, rateLimitSeconds: 5, onWait });
  expect([early, onWait.mock.calls.length]).toEqual([0, 2]);
});

test("a rate limit that outlasts the patience pauses the job, and does not count against it", async () => {
  const headers = { ratelimit: '"api";r=0;t=280' };
  await start({ intercept: (_, response) => response.writeHead(429, headers).end() });
  const error = await expectDownload().catch((cause) => cause);
  expect(judge(error, { attempts: 5 }).retry).toEqual({ pauseSeconds: 280, isExcused: true });
  expect(hub.requests).toHaveLength(1);
});

test("a download goes on from its last byte after the network comes back", async () => {
  let failures = 3;
  const intercept = ({ headers }, response) =>
    headers.range && failures-- > 0 && response.destroy();
  await start({ breaks: 1, intercept });
  await expectDownload({ outageSeconds: 60, rateLimitSeconds: 0 });
  const ranges = hub.requests.filter(({ pathname }) => pathname.endsWith("/w"));
  expect(ranges.map(({ range }) => range)).toEqual([
    undefined,
    ...Array(4).fill("bytes=100000-199999"),
  ]);
});

test("the proxy carries every request, unless NO_PROXY names the hub", async () => {
  const carried = [];
  const proxy = createServer(({ url, headers }, response) => {
    carried.push(headers["proxy-authorization"]);
    forward(url, { headers }, (answer) => {
      answer.pipe(response.writeHead(answer.statusCode, answer.headers));
    }).end();
  });
  const env = {
    ESPALIER_TEST_FOLDER: fixtures(),
    HTTP_PROXY: `http://me:word@${await listening(proxy)}`,
  };
  jest.replaceProperty(process, "env", env);
  await start();
  await expectDownload();
  expect(carried).toEqual(hub.requests.map(() => `Basic ${btoa("me:word")}`));

  hub.close();
  carried.length = 0;
  Object.assign(env, { NO_PROXY: "127.0.0.1" });
  await start();
  await expectDownload();
  expect(carried).toEqual([]);
});
