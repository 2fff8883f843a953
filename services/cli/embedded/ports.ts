import { once } from "node:events";
import { createServer, type AddressInfo } from "node:net";
import { SettingError } from "../../platform/settings";

export const LOOPBACK = "127.0.0.1";

/** Turns a failure to listen into advice, and gives any other error back as it is. */
export function explainListening(error: unknown): unknown {
  const { syscall, code, port } = error as NodeJS.ErrnoException & { port?: number };
  if (syscall !== "listen") return error;
  const fault =
    code === "EADDRINUSE" ? `Port ${port} is in use` : `Cannot listen on port ${port} (${code})`;
  return new SettingError(`${fault}. Choose another with --port.`);
}

/** Checks that a loopback port is free or, given 0, finds one that is. */
export async function freePort(wanted = 0): Promise<number> {
  const server = createServer().listen(wanted, LOOPBACK);
  try {
    await once(server, "listening");
  } catch (error) {
    throw explainListening(error);
  }
  const { port } = server.address() as AddressInfo;
  await new Promise((resolve) => server.close(resolve));
  return port;
}
