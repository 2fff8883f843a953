import { createHash } from "node:crypto";
import { once } from "node:events";
import { readdirSync, readFileSync } from "node:fs";
import { createServer } from "node:http";
import { join } from "node:path";

export const COMMIT = "c0ffee".padEnd(40, "0");

const LOOKUP = /^\/api\/(models|datasets)\/(tiny\/\w+)\/(revision|tree)\/(main|v1|c0ffee0+)$/;
const DOWNLOAD = new RegExp(`^/(datasets/)?(tiny/\\w+)/resolve/${COMMIT}/(.+)$`);

function listing(files) {
  return [...files].map(([path, bytes]) => {
    const lfs = { oid: createHash("sha256").update(bytes).digest("hex") };
    return { type: "file", path, size: bytes.length, lfs };
  });
}

/**
 * Serves a folder on loopback as the hub's model `tiny/model`, beside weights nobody should fetch, and
 * `datasets` as `tiny/NAME`. With a `token`, files are gated. `breaks` downloads end half way.
 * `intercept` sees each request first, and gives true if it has answered.
 */
export async function startHub(
  folder,
  { datasets = {}, token = undefined, breaks = 0, intercept = undefined } = {},
) {
  const model = new Map(
    readdirSync(folder).map((name) => [name, readFileSync(join(folder, name))]),
  );
  model.set("pytorch_model.bin", Buffer.from("pickle"));
  const repositories = new Map([["models tiny/model", model]]);
  for (const [name, files] of Object.entries(datasets)) {
    const entries = Object.entries(files).map(([path, content]) => [path, Buffer.from(content)]);
    repositories.set(`datasets tiny/${name}`, new Map(entries));
  }
  const requests = [];

  function send(file, range, response) {
    const [, start, end] = /(\d+)-(\d+)/.exec(range ?? "") ?? [];
    const body = start ? file.subarray(+start, +end + 1) : file;
    response.writeHead(start ? 206 : 200, { "content-length": body.length });
    if (body.length < 100_000 || breaks-- <= 0) response.end(body);
    else
      response.write(body.subarray(0, body.length / 2), () =>
        setTimeout(() => response.destroy(), 100),
      );
  }

  const server = createServer((request, response) => {
    const { url, headers } = request;
    const { pathname } = new URL(url, "http://hub");
    requests.push({ pathname, range: headers.range });
    if (intercept?.(request, response)) return;
    const [, type, id, question] = LOOKUP.exec(pathname) ?? [];
    const [, isDataset, name, path] = DOWNLOAD.exec(pathname) ?? [];
    const looked = repositories.get(`${type} ${id}`);
    const file = repositories.get(`${isDataset ? "datasets" : "models"} ${name}`)?.get(path);
    if (looked)
      response.end(JSON.stringify(question === "tree" ? listing(looked) : { id, sha: COMMIT }));
    else if (!file) response.writeHead(404).end();
    else if (token && headers.authorization !== `Bearer ${token}`) response.writeHead(401).end();
    else send(file, headers.range, response);
  });
  await once(server.listen(0, "127.0.0.1"), "listening");
  const close = () => server.close().closeAllConnections();
  return { url: `http://127.0.0.1:${server.address().port}`, requests, close };
}
