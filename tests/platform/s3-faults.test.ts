/** The bucket against servers that answer as AWS's documentation says, with faults on request. */
import { readFileSync } from "node:fs";
import { createServer } from "node:http";
import { createServer as createTlsServer } from "node:https";
import { join } from "node:path";
import { Readable } from "node:stream";
import { buffer, text } from "node:stream/consumers";
import { allSettings } from "../../services/platform/settings";
import { Bucket } from "../../services/platform/store/bucket";
import { StoreRefusedError, StoreUnavailableError } from "../../services/platform/store/errors";
import { s3Settings } from "../../services/platform/store/open-store";
import { PART_BYTES } from "../../services/platform/store/s3-client";
import { judge } from "../../services/worker/failure";
import { selfSigned } from "../support/certificate";
import { fileWith, fixtures, newFolder } from "../support/fixtures";
import { listening } from "../support/listening";

const KEYS = { S3_ACCESS_KEY: "fixed", S3_SECRET_KEY: "secret" };
const xml = (name, fields) =>
  `<${name}>${Object.entries(fields)
    .map(([field, value]) => `<${field}>${value}</${field}>`)
    .join("")}</${name}>`;

let issuer, issued;
/** These are close enough to their end to be renewed before each request. */
const issue = () => ({
  AccessKeyId: `role${++issued}`,
  SecretAccessKey: "secret",
  Token: "session",
  SessionToken: "session",
  Expiration: new Date(Date.now() + 60_000).toISOString(),
});

// This stands in for STS, and for the services that give containers and instances their roles.
beforeAll(async () => {
  issuer = await serving(async (request, response) => {
    if ((await text(request)).includes("WebIdentityToken=identity")) {
      const AssumeRoleWithWebIdentityResult = xml("Credentials", issue());
      response.end(xml("AssumeRoleWithWebIdentityResponse", { AssumeRoleWithWebIdentityResult }));
    } else if (/\/(name|container)$/.test(request.url)) response.end(JSON.stringify(issue()));
    else response.end("name");
  });
});

/**
 * The environment is replaced whole, and never put back, so that not even a renewal in the
 * background can use this machine's credentials or its metadata service.
 */
function bucketAt(endpoint, settings = KEYS) {
  const none = join(newFolder(), "none");
  process.env = {
    ESPALIER_TEST_FOLDER: fixtures(),
    PATH: process.env.PATH,
    AWS_EC2_METADATA_DISABLED: "true",
    AWS_EC2_METADATA_SERVICE_ENDPOINT: issuer,
    AWS_ENDPOINT_URL_STS: issuer,
    AWS_CONFIG_FILE: none,
    AWS_SHARED_CREDENTIALS_FILE: none,
    S3_ENDPOINT: endpoint,
    S3_BUCKET: "models",
    ...settings,
  };
  return new Bucket(s3Settings(allSettings()));
}

const serving = async (answer) => `http://${await listening(createServer(answer))}`;
const write = (bucket, ...chunks) => bucket.write("key", Readable.from(chunks), async () => {});

test.each([
  [403, "RequestTimeTooSkewed", /clock/],
  [400, "ExpiredToken", /S3_SESSION_TOKEN/],
  [403, "QuotaExceeded", /quota/],
  [507, "XMinioStorageFull", /Make room/],
  [404, "NoSuchBucket", /S3_BUCKET/],
  [400, "NeverHeardOf", /NeverHeardOf: Because/],
])("%i %s is not retried, and fails a job with its cause", async (status, Code, advice) => {
  let requests = 0;
  const endpoint = await serving((_, response) => {
    requests++;
    response.writeHead(status).end(xml("Error", { Code, Message: "Because." }));
  });
  const error = await write(bucketAt(endpoint), Buffer.from("a")).catch((cause) => cause);
  const failure = { cause: "store", message: expect.stringMatching(advice) };
  expect([requests, judge(error, { attempts: 1 })]).toEqual([1, failure]);
});

test("a server that keeps failing is unavailable, and one with a wrong certificate refused", async () => {
  const busy = await serving((_, response) => response.writeHead(503).end());
  await expect(bucketAt(busy).sizeOf("key")).rejects.toThrow(StoreUnavailableError);

  const { certFile, keyFile } = selfSigned();
  const server = createTlsServer({ cert: readFileSync(certFile), key: readFileSync(keyFile) });
  const checked = bucketAt(`https://${await listening(server)}`).createIfMissing();
  await expect(checked).rejects.toThrow(StoreRefusedError);
  await expect(checked).rejects.toThrow(/self-signed.*NODE_EXTRA_CA_CERTS/);
});

test.each([301, 400])("a bucket's region is learnt from a %i with no body", async (status) => {
  const endpoint = await serving(({ headers }, response) => {
    const isRight = headers.authorization.includes("/eu-north-1/");
    response.writeHead(isRight ? 200 : status, { "x-amz-bucket-region": "eu-north-1" }).end();
  });
  const bucket = bucketAt(endpoint);
  await bucket.createIfMissing();
  expect(await bucket.presign("key", 60)).toContain("eu-north-1");
  const mistaken = bucketAt(endpoint, { ...KEYS, S3_REGION: "us-east-1" });
  await expect(mistaken.createIfMissing()).rejects.toThrow(/is in eu-north-1. Set S3_REGION/);
});

test("parts go side by side, and only a part that fails is sent again", async () => {
  const [arrived, held] = [[], []];
  let completion;
  const endpoint = await serving(async (request, response) => {
    const query = new URL(request.url, "http://s3").searchParams;
    const [part, body] = [query.get("partNumber"), await buffer(request)];
    if (query.has("uploads"))
      return response.end(xml("InitiateMultipartUploadResult", { UploadId: "upload" }));
    if (!part) {
      completion = String(body);
      return response.end(xml("CompleteMultipartUploadResult", { Location: "l", ETag: "e" }));
    }
    const isFirstTry = !arrived.includes(part);
    arrived.push(part);
    if (isFirstTry && part === "1") return response.writeHead(500).end();
    if (isFirstTry && part === "2") return response.destroy();
    // No part is answered until all three are under way.
    held.push(() => response.writeHead(200, { etag: `"tag${part}"` }).end());
    if (held.length === 3) for (const answer of held) answer();
  });
  await write(bucketAt(endpoint), Buffer.alloc(2 * PART_BYTES + 1));
  expect(arrived.sort()).toEqual(["1", "1", "2", "2", "3"]);
  expect(completion.match(/tag\d/g)).toEqual(["tag1", "tag2", "tag3"]);
}, 60_000);

test("the bucket can go in the host's name, and a proxy is asked for a tunnel to it", async () => {
  const tunnels = [];
  const proxy = createServer().on("connect", ({ url }, socket) => {
    tunnels.push(url);
    socket.end("HTTP/1.1 404 Not Found\r\n\r\n");
  });
  const HTTPS_PROXY = `http://${await listening(proxy)}`;
  const bucket = bucketAt("https://localhost:1", {
    ...KEYS,
    S3_ADDRESSING: "virtual",
    HTTPS_PROXY,
  });
  expect(await bucket.presign("key", 60)).toMatch(/^https:\/\/models\.localhost:1\/key\?/);
  await bucket.sizeOf("key");
  expect(tunnels).toEqual(["models.localhost:1"]);
});

describe("credentials", () => {
  let endpoint, signed;

  beforeEach(() => ([signed, issued] = [[], 0]));
  beforeAll(async () => {
    endpoint = await serving(({ headers }, response) => {
      const [, key] = /Credential=(\w+)/.exec(headers.authorization);
      signed.push(`${key} ${headers["x-amz-security-token"]}`);
      response.end();
    });
  });

  const SOURCES = {
    "web identity": () => ({
      AWS_WEB_IDENTITY_TOKEN_FILE: fileWith("token", "identity"),
      AWS_ROLE_ARN: "arn:aws:iam::123456789012:role/espalier",
      AWS_REGION: "us-east-1",
    }),
    "a container's role": () => ({ AWS_CONTAINER_CREDENTIALS_FULL_URI: `${issuer}/container` }),
    "an instance's role": () => ({
      AWS_EC2_METADATA_DISABLED: "false",
    }),
  };

  test.each(Object.keys(SOURCES))("come from %s, and are renewed", async (source) => {
    const bucket = bucketAt(endpoint, SOURCES[source]());
    while (signed.length < 20 && !signed.some((one) => one !== "role1 session"))
      await bucket.createIfMissing();
    expect([signed[0], signed.at(-1)]).toEqual(["role1 session", "role2 session"]);
    expect(await bucket.presign("key", 60)).toContain("X-Amz-Security-Token=session");
  });

  test("may be temporary keys, and are asked for if there are none", async () => {
    await bucketAt(endpoint, { ...KEYS, S3_SESSION_TOKEN: "session" }).createIfMissing();
    expect(signed).toEqual(["fixed session"]);
    await expect(bucketAt(endpoint, {}).createIfMissing()).rejects.toThrow(/needs credentials/);
  });
});
