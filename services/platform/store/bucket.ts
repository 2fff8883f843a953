/** One S3 bucket, with the client's failures sorted into those that waiting may mend, and the rest. */
import { Client, S3Error } from "minio";
import { createHash } from "node:crypto";
import http from "node:http";
import https from "node:https";
import { Readable } from "node:stream";
import { SettingError, type Settings } from "../settings";
import { StoreUnavailableError } from "./errors";

/** S3 takes 10,000 parts, which makes 160 GiB. An upload holds one in memory. */
export const PART_BYTES = 16 * 2 ** 20;
/** A connection that has been silent for this long is given up. */
const SILENCE_MS = 60_000;
const MISSING = ["NoSuchKey", "NotFound"];
const REFUSED = [
  "AccessDenied",
  "InvalidAccessKeyId",
  "SignatureDoesNotMatch",
  "AuthorizationHeaderMalformed",
  "PermanentRedirect",
];

export type S3Settings = Settings &
  Required<Pick<Settings, "S3_ENDPOINT" | "S3_BUCKET" | "S3_ACCESS_KEY" | "S3_SECRET_KEY">>;

function clientFor(endpoint: URL, settings: S3Settings): Client {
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
    region: settings.S3_REGION,
    partSize: PART_BYTES,
    transport: { request: request as typeof http.request },
    // The client's retries write to the console, and so break the log. Steps and callers retry.
    retryOptions: { disableRetry: true },
  });
}

/** The last part is not given until the content has ended well. */
async function* inParts(
  content: AsyncIterable<Uint8Array>,
): AsyncGenerator<{ bytes: Buffer; isLast: boolean }> {
  let [pieces, size]: [Uint8Array[], number] = [[], 0];
  for await (const chunk of content) {
    pieces.push(chunk);
    size += chunk.length;
    while (size > PART_BYTES) {
      const joined = Buffer.concat(pieces);
      yield { bytes: joined.subarray(0, PART_BYTES), isLast: false };
      [pieces, size] = [[joined.subarray(PART_BYTES)], size - PART_BYTES];
    }
  }
  yield { bytes: Buffer.concat(pieces), isLast: true };
}

export class Bucket {
  private readonly name: string;
  private readonly client: Client;
  /** A link's signature covers the host that its user will ask for. */
  private readonly signer: Client;

  constructor(private readonly settings: S3Settings) {
    this.name = settings.S3_BUCKET;
    this.client = clientFor(settings.S3_ENDPOINT, settings);
    this.signer = clientFor(settings.S3_PUBLIC_ENDPOINT ?? settings.S3_ENDPOINT, settings);
  }

  private explain(error: unknown): Error {
    const { code = "", message } = error as NodeJS.ErrnoException;
    const place = `The S3 server at ${this.settings.S3_ENDPOINT.origin}`;
    if (error instanceof S3Error && REFUSED.includes(code)) {
      return new SettingError(
        `${place} refused (${code}). Check S3_ACCESS_KEY, S3_SECRET_KEY, S3_BUCKET and S3_REGION.`,
      );
    }
    return new StoreUnavailableError(`${place} is unavailable (${message || code}).`);
  }

  private async ask<T>(request: Promise<T>): Promise<T> {
    try {
      return await request;
    } catch (error) {
      throw this.explain(error);
    }
  }

  private unlessMissing<T>(request: Promise<T>): Promise<T | undefined> {
    return this.ask(
      request.catch((error: unknown) => {
        if (error instanceof S3Error && MISSING.includes(error.code ?? "")) return undefined;
        throw error;
      }),
    );
  }

  async createIfMissing(): Promise<void> {
    const exists = (): Promise<boolean> => this.ask(this.client.bucketExists(this.name));
    if (await exists()) return;
    try {
      await this.ask(this.client.makeBucket(this.name, this.settings.S3_REGION));
    } catch (error) {
      // Another process may have made it meanwhile.
      if (!(await exists())) throw error;
    }
  }

  async etagOf(key: string): Promise<string | undefined> {
    return (await this.unlessMissing(this.client.statObject(this.name, key)))?.etag;
  }

  async sizeOf(key: string): Promise<number | undefined> {
    return (await this.unlessMissing(this.client.statObject(this.name, key)))?.size;
  }

  async read(key: string, range?: { start: number; end: number }): Promise<Readable | undefined> {
    const [offset, length] = range ? [range.start, range.end - range.start + 1] : [0, 0];
    const body = await this.unlessMissing(
      this.client.getPartialObject(this.name, key, offset, length),
    );
    if (!body) return undefined;
    const chunks = Readable.from(this.explained(body), { objectMode: false });
    return chunks.once("close", () => body.destroy());
  }

  private async *explained(body: Readable): AsyncGenerator<Uint8Array> {
    try {
      yield* body;
    } catch (error) {
      throw this.explain(error);
    }
  }

  /**
   * Makes no object unless the content ends well and `beforeCompleting` resolves. The client's
   * putObject takes no large stream here, since it would join another writer's upload of the key.
   */
  async write(
    key: string,
    content: AsyncIterable<Uint8Array>,
    beforeCompleting: () => Promise<void>,
  ): Promise<void> {
    const { client, name } = this;
    const parts: { part: number; etag: string }[] = [];
    let id: string | undefined;
    try {
      for await (const { bytes, isLast } of inParts(content)) {
        if (isLast) await beforeCompleting();
        if (isLast && !id) return void (await this.ask(client.putObject(name, key, bytes)));
        id ??= await this.ask(client.initiateNewMultipartUpload(name, key, {}));
        const headers = { "Content-MD5": createHash("md5").update(bytes).digest("base64") };
        const place = { bucketName: name, objectName: key, uploadID: encodeURIComponent(id) };
        const part = { ...place, partNumber: parts.length + 1, headers };
        parts.push(await this.ask(client.uploadPart(part, bytes)));
        if (isLast) await this.ask(client.completeMultipartUpload(name, key, id, parts));
      }
    } catch (error) {
      // A server that is away keeps the parts until its lifecycle rule removes them.
      if (id) await client.abortMultipartUpload(name, key, encodeURIComponent(id)).catch(() => {});
      throw error;
    }
  }

  async copy(from: string, to: string): Promise<void> {
    await this.ask(this.client.copyObject(this.name, to, `/${this.name}/${from}`));
  }

  async remove(key: string): Promise<void> {
    await this.unlessMissing(this.client.removeObject(this.name, key));
  }

  presign(key: string, seconds: number, contentDisposition?: string): Promise<string> {
    const headers = contentDisposition
      ? { "response-content-disposition": contentDisposition }
      : undefined;
    return this.signer.presignedGetObject(this.name, key, seconds, headers);
  }
}
