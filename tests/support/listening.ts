import { once } from "node:events";

const servers = [];
afterAll(() => servers.forEach((server) => server.close().closeAllConnections()));

/** Puts an HTTP server on loopback until the file's tests end, and gives its host and port. */
export async function listening(server) {
  servers.push(server);
  await once(server.listen(0, "127.0.0.1"), "listening");
  return `127.0.0.1:${server.address().port}`;
}
