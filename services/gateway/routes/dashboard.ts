/** The dashboard's files, which the launcher has bundled. */
import { createHash } from "node:crypto";
import { readdirSync, readFileSync } from "node:fs";
import { extname, join } from "node:path";
import { gzipSync } from "node:zlib";
import { PUBLIC, type Routes } from "../context";

const BUNDLE = join(__dirname, "../../dashboard");
const TYPES: Record<string, string> = {
  ".html": "text/html; charset=utf-8",
  ".js": "text/javascript; charset=utf-8",
  ".css": "text/css; charset=utf-8",
  ".svg": "image/svg+xml",
};
const POLICY = [
  "default-src 'self'",
  // Uploads are hashed in WebAssembly, and each chart carries a style element.
  "script-src 'self' 'wasm-unsafe-eval'",
  "style-src 'self' 'unsafe-inline'",
  "img-src 'self' data:",
  "base-uri 'none'",
  "form-action 'none'",
  "frame-ancestors 'none'",
].join("; ");

export const dashboardRoutes: Routes = (app, _services, done) => {
  for (const name of readdirSync(BUNDLE)) {
    // Read now: a later launch of changed sources removes the folder.
    const plain = readFileSync(join(BUNDLE, name));
    let zipped: Buffer | undefined;
    const etag = `W/"${createHash("sha256").update(plain).digest("hex").slice(0, 32)}"`;
    const path = name === "index.html" ? "/" : `/${name}`;

    app.get(path, { config: PUBLIC, schema: { hide: true } }, ({ headers }, reply) => {
      reply.type(TYPES[extname(name)]).headers({
        etag,
        "cache-control": "no-cache",
        vary: "accept-encoding",
        "content-security-policy": POLICY,
        "referrer-policy": "no-referrer",
        "x-content-type-options": "nosniff",
      });
      if (headers["if-none-match"] === etag) return reply.code(304).send();
      if (!/\bgzip\b(?!;q=0(?!\.))/.test(String(headers["accept-encoding"])))
        return reply.send(plain);
      return reply.header("content-encoding", "gzip").send((zipped ??= gzipSync(plain)));
    });
  }
  done();
};
