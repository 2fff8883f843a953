import { getProxyForUrl } from "proxy-from-env";
import { Agent, type Dispatcher, Pool, ProxyAgent } from "undici";

/**
 * Routes `fetch` as HTTPS_PROXY, HTTP_PROXY and NO_PROXY say, which Node does not do by itself.
 * Each origin is routed apart, since a download may be redirected to another.
 */
export function proxyDispatcher(
  options: Agent.Options = {},
  isDirect: (origin: URL) => boolean = () => false,
): Dispatcher {
  function factory(origin: string | URL, poolOptions: object): Dispatcher {
    const uri = isDirect(new URL(origin)) ? "" : getProxyForUrl(String(origin));
    // Proxies commonly allow tunnels only for TLS.
    if (uri) return new ProxyAgent({ ...options, uri, proxyTunnel: false });
    return new Pool(origin, poolOptions);
  }
  return new Agent({ ...options, factory });
}
