/** One S3 bucket. Its requests are retried, and their failures explained. */
import type { Client } from "minio";
import { createHash } from "node:crypto";
import { Readable } from "node:stream";
import pRetry from "p-retry";
import { StoreUnavailableError } from "./errors";
import { AwsCredentials, clientFor, PART_BYTES, type S3Settings } from "./s3-client";
import { explain, isMissing, regionIn } from "./s3-failures";

/** An upload holds this many parts in memory while they are sent. */
const PARTS_AT_ONCE = 4;
/** S3 calls an occasional 500 or 503 normal. A longer outage is left to the step or the client. */
const BACKOFF = { retries: 3, minTimeout: 100, randomize: true };

type Part = Awaited<ReturnType<Client["uploadPart"]>>;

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
    const { S3_ENDPOINT, S3_PUBLIC_ENDPOINT = S3_ENDPOINT } = settings;
    const credentials = settings.S3_ACCESS_KEY ? undefined : new AwsCredentials();
    this.client = clientFor(S3_ENDPOINT, settings, credentials);
    this.signer = clientFor(S3_PUBLIC_ENDPOINT, settings, credentials);
  }

  private explain(error: unknown): Error {
    return explain(error, this.settings, this.client.region);
  }

  /** Unless S3_REGION is set, the region is the one that the server names. */
  private async inRegion<T>(request: () => Promise<T>): Promise<T> {
    const used = this.client.region;
    try {
      return await request();
    } catch (error) {
      const region = regionIn(error);
      if (this.settings.S3_REGION || !region || region === used) throw error;
      this.client.region = this.signer.region = region;
      return request();
    }
  }

  private askOnce<T>(request: () => Promise<T>): Promise<T> {
    return this.inRegion(request).catch((error: unknown) => Promise.reject(this.explain(error)));
  }

  private ask<T>(request: () => Promise<T>): Promise<T> {
    function onFailedAttempt(error: Error): void {
      if (!(error instanceof StoreUnavailableError)) throw error;
    }
    return pRetry(() => this.askOnce(request), { ...BACKOFF, onFailedAttempt });
  }

  private unlessMissing<T>(request: () => Promise<T>): Promise<T | undefined> {
    return this.ask(() =>
      request().catch((error: unknown) => {
        if (isMissing(error)) return undefined;
        throw error;
      }),
    );
  }

  async createIfMissing(): Promise<void> {
    const { client, name } = this;
    // Health checks and metrics come this way, and must not wait for retries.
    const exists = (): Promise<boolean> => this.askOnce(() => client.bucketExists(name));
    if (await exists()) return;
    try {
      await this.ask(() => client.makeBucket(name, client.region));
    } catch (error) {
      // Another process may have made it meanwhile.
      if (!(await exists())) throw error;
    }
  }

  async etagOf(key: string): Promise<string | undefined> {
    return (await this.unlessMissing(() => this.client.statObject(this.name, key)))?.etag;
  }

  async sizeOf(key: string): Promise<number | undefined> {
    return (await this.unlessMissing(() => this.client.statObject(this.name, key)))?.size;
  }

  async read(key: string, range?: { start: number; end: number }): Promise<Readable | undefined> {
    const [offset, length] = range ? [range.start, range.end - range.start + 1] : [0, 0];
    const body = await this.unlessMissing(() =>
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
    const parts: Promise<Part>[] = [];
    let id: string | undefined;
    try {
      for await (const { bytes, isLast } of inParts(content)) {
        if (isLast && !id) {
          await beforeCompleting();
          return void (await this.ask(() => client.putObject(name, key, bytes)));
        }
        id ??= await this.ask(() => client.initiateNewMultipartUpload(name, key, {}));
        await parts.at(-PARTS_AT_ONCE);
        const part = this.sendPart(key, id, parts.length + 1, bytes);
        // A part may fail before its turn to be awaited.
        part.catch(() => {});
        parts.push(part);
      }
      const [upload, sent] = [id as string, await Promise.all(parts)];
      await beforeCompleting();
      await this.ask(() => client.completeMultipartUpload(name, key, upload, sent));
    } catch (error) {
      // A part that arrives after the abort would stay.
      await Promise.allSettled(parts);
      // A server that is away keeps the parts until its lifecycle rule removes them.
      if (id) await client.abortMultipartUpload(name, key, encodeURIComponent(id)).catch(() => {});
      throw error;
    }
  }

  private sendPart(key: string, id: string, partNumber: number, bytes: Buffer): Promise<Part> {
    const headers = { "Content-MD5": createHash("md5").update(bytes).digest("base64") };
    const place = { bucketName: this.name, objectName: key, uploadID: encodeURIComponent(id) };
    return this.ask(() => this.client.uploadPart({ ...place, partNumber, headers }, bytes));
  }

  async copy(from: string, to: string): Promise<void> {
    await this.ask(() => this.client.copyObject(this.name, to, `/${this.name}/${from}`));
  }

  async remove(key: string): Promise<void> {
    await this.unlessMissing(() => this.client.removeObject(this.name, key));
  }

  presign(key: string, seconds: number, contentDisposition?: string): Promise<string> {
    const headers = contentDisposition
      ? { "response-content-disposition": contentDisposition }
      : undefined;
    return this.ask(() => this.signer.presignedGetObject(this.name, key, seconds, headers));
  }
}
