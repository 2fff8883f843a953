const LOOPBACK_HOST = /^(localhost|127(\.\d+){3}|\[::1\])$/;

/** Sends the command's requests through the user's proxy, unless they stay on this machine. */
export async function useProxy(): Promise<void> {
  // The library takes a while to load, which a command without a proxy is spared.
  if (!Object.keys(process.env).some((name) => /^(https?|all)_proxy$/i.test(name))) return;
  const { setGlobalDispatcher } = await import("undici");
  const { proxyDispatcher } = await import("../compression/sources/proxy");
  setGlobalDispatcher(proxyDispatcher({}, ({ hostname }) => LOOPBACK_HOST.test(hostname)));
}
