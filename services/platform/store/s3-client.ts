/** The S3 client, with its credentials and its way to the server. */
import type { defaultProvider } from "@aws-sdk/credential-provider-node";
import { HttpsProxyAgent } from "https-proxy-agent";
import { Client } from "minio";
import { CredentialProvider } from "minio/dist/main/CredentialProvider.js";
import { Credentials } from "minio/dist/main/Credentials.js";
import http from "node:http";
import https from "node:https";
import { getProxyForUrl } from "proxy-from-env";
import { hideSecret } from "../secrets";
import type { Settings } from "../settings";

/** S3 takes 10,000 parts, which makes 156 GiB. */
export const PART_BYTES = 16 * 2 ** 20;
/** A connection that has been silent for this long is given up. */
const SILENCE_MS = 60_000;
const DEFAULT_REGION = "us-east-1";

export type S3Settings = Settings & Required<Pick<Settings, "S3_ENDPOINT" | "S3_BUCKET">>;

export class NoCredentialsError extends Error {
  override readonly name = "NoCredentialsError";
}

/**
 * Finds and renews credentials as AWS's own tools do: variables, profiles, SSO, web identity, and
 * the container's or the instance's role. The client's own provider reads only some of these.
 */
export class AwsCredentials extends CredentialProvider {
  private chain?: ReturnType<typeof defaultProvider>;
  private hasWorked = false;

  constructor() {
    super({ accessKey: "", secretKey: "" });
  }

  override async getCredentials(): Promise<Credentials> {
    const { defaultProvider } = await import("@aws-sdk/credential-provider-node");
    this.chain ??= defaultProvider();
    const { accessKeyId, secretAccessKey, sessionToken } = await this.chain().catch(
      (error: Error) => {
        // A source that has answered before is likely to answer again.
        throw this.hasWorked ? error : new NoCredentialsError(error.message);
      },
    );
    this.hasWorked = true;
    hideSecret(secretAccessKey);
    return new Credentials({ accessKey: accessKeyId, secretKey: secretAccessKey, sessionToken });
  }
}

/** A server that is reached over plain HTTP is inside the network, and so needs no proxy. */
function proxyAgent(endpoint: URL): http.Agent | undefined {
  const proxy = endpoint.protocol === "https:" && getProxyForUrl(endpoint.href);
  return proxy ? new HttpsProxyAgent(proxy, { keepAlive: true }) : undefined;
}

export function clientFor(
  endpoint: URL,
  settings: S3Settings,
  credentialsProvider?: CredentialProvider,
): Client {
  const useSSL = endpoint.protocol === "https:";
  const protocol = useSSL ? https : http;
  const request = (options: http.RequestOptions, onResponse: () => void): http.ClientRequest => {
    const sent = protocol.request(options, onResponse);
    return sent.setTimeout(SILENCE_MS, () => sent.destroy(new Error("it stopped answering")));
  };
  return new Client({
    endPoint: endpoint.hostname,
    port: Number(endpoint.port) || undefined,
    useSSL,
    accessKey: settings.S3_ACCESS_KEY,
    secretKey: settings.S3_SECRET_KEY,
    sessionToken: settings.S3_SESSION_TOKEN,
    credentialsProvider,
    region: settings.S3_REGION ?? settings.AWS_REGION ?? DEFAULT_REGION,
    pathStyle: settings.S3_ADDRESSING === "path",
    partSize: PART_BYTES,
    transport: { request: request as typeof http.request },
    transportAgent: proxyAgent(endpoint),
    // The client's retries skip broken connections, and write to the console, which breaks the log.
    retryOptions: { disableRetry: true },
  });
}
