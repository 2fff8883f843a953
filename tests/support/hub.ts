import { createHash } from "node:crypto";
import { once } from "node:events";
import { readdirSync, readFileSync } from "node:fs";
import { createServer } from "node:http";
import { join } from "node:path";

export const COMMIT = "c0ffee".padEnd(40, "0");

/** Serves a folder on loopback as the hub's model `tiny/model`, beside weights nobody should fetch. */
export async function startHub(folder) {
  const files = new Map(
    readdirSync(folder).map((name) => [name, readFileSync(join(folder, name))]),
  );
  files.set("pytorch_model.bin", Buffer.from("pickle"));
  const requests = [];

  const server = createServer(({ url, headers }, response) => {
    const { pathname } = new URL(url, "http://hub");
    requests.push({ pathname, range: headers.range });
    const file = files.get(pathname.replace(`/tiny/model/resolve/${COMMIT}/`, ""));
    if (/^\/api\/models\/tiny\/model\/revision\/(main|c0ffee0+)$/.test(pathname)) {
      response.end(JSON.stringify({ id: "tiny/model", sha: COMMIT }));
    } else if (pathname === `/api/models/tiny/model/tree/${COMMIT}`) {
      const entries = [...files].map(([path, bytes]) => {
        const lfs = { oid: createHash("sha256").update(bytes).digest("hex") };
        return { type: "file", path, size: bytes.length, lfs };
      });
      response.end(JSON.stringify(entries));
    } else if (file) {
      const [, start, end] = /(\d+)-(\d+)/.exec(headers.range ?? "") ?? [];
      response.writeHead(start ? 206 : 200).end(start ? file.subarray(+start, +end + 1) : file);
    } else {
      response.writeHead(404).end();
    }
  });
  await once(server.listen(0, "127.0.0.1"), "listening");
  const close = () => server.close().closeAllConnections();
  return { url: `http://127.0.0.1:${server.address().port}`, requests, close };
}
