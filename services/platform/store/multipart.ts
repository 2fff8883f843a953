/**
 * S3's multipart calls. The client's own read answers more strictly than some servers write them,
 * and its putObject would join another writer's upload of the same key.
 */
import type { Client } from "minio";
import { createHash } from "node:crypto";
import { text } from "node:stream/consumers";

function fieldOf(xml: string, name: string): string | undefined {
  return new RegExp(`<${name}>([^<]*)</${name}>`).exec(xml)?.[1];
}

export class MultipartUpload {
  private readonly tags: string[] = [];

  private constructor(
    private readonly client: Client,
    private readonly place: { bucketName: string; objectName: string },
    private readonly id: string,
  ) {}

  static async start(
    client: Client,
    bucketName: string,
    objectName: string,
  ): Promise<MultipartUpload> {
    const place = { bucketName, objectName };
    const answer = await client.makeRequestAsync({ ...place, method: "POST", query: "uploads" });
    const id = fieldOf(await text(answer), "UploadId");
    if (!id) throw new Error("it gave no id for an upload");
    return new MultipartUpload(client, place, encodeURIComponent(id));
  }

  async add(bytes: Buffer): Promise<void> {
    const headers = { "Content-MD5": createHash("md5").update(bytes).digest("base64") };
    const part = { ...this.place, uploadID: this.id, partNumber: this.tags.length + 1, headers };
    this.tags.push((await this.client.uploadPart(part, bytes)).etag);
  }

  async complete(): Promise<void> {
    const parts = this.tags.map((tag, index) => {
      return `<Part><PartNumber>${index + 1}</PartNumber><ETag>"${tag}"</ETag></Part>`;
    });
    const request = { ...this.place, method: "POST", query: `uploadId=${this.id}` };
    const body = `<CompleteMultipartUpload>${parts.join("")}</CompleteMultipartUpload>`;
    // S3 sends its status before it joins the parts, so a failure may come with a 200.
    const answer = await text(await this.client.makeRequestAsync(request, body));
    if (!fieldOf(answer, "ETag")) {
      throw new Error(fieldOf(answer, "Message") ?? "it did not confirm an upload");
    }
  }

  /** A server that is away keeps the parts until its lifecycle rule removes them. */
  async abandon(): Promise<void> {
    const { bucketName, objectName } = this.place;
    await this.client.abortMultipartUpload(bucketName, objectName, this.id).catch(() => {});
  }
}
