/** `pg` checks certificates under these modes, where `psql` does not, or checks less. */
const LIBPQ_MODES = ["prefer", "require", "verify-ca"];

/** Gives a URL's TLS options the meaning that Postgres's own clients give them. */
export function withLibpqTls(url: string): string {
  const start = url.indexOf("?");
  if (start < 0) return url;
  const options = new URLSearchParams(url.slice(start));
  if (options.get("sslrootcert") === "system") {
    options.delete("sslrootcert");
    options.set("sslmode", "verify-full");
  }
  if (LIBPQ_MODES.includes(options.get("sslmode") ?? "") && !options.has("uselibpqcompat")) {
    options.set("uselibpqcompat", "true");
  }
  return `${url.slice(0, start)}?${options.toString()}`;
}
