/** Who may do what: the bearer key, and the signatures that stand in for it on download links. */
import { createHash, createHmac, timingSafeEqual } from "node:crypto";

const LINK_LIFETIME_SECONDS = 3600;

function isSameSecret(given: string, expected: string): boolean {
  const digest = (text: string): Buffer => createHash("sha256").update(text).digest();
  return timingSafeEqual(digest(given), digest(expected));
}

export interface SignedLink {
  /** In seconds since 1970. */
  expires: number;
  signature: string;
}

export class Access {
  constructor(private readonly token: string) {}

  acceptsKey(authorization = ""): boolean {
    const [, key = ""] = /^Bearer +(.+)$/i.exec(authorization) ?? [];
    return isSameSecret(key, this.token);
  }

  private signature(sha256: string, expires: number): string {
    return createHmac("sha256", this.token).update(`download ${sha256} ${expires}`).digest("hex");
  }

  sign(sha256: string): SignedLink {
    const expires = Math.floor(Date.now() / 1000) + LINK_LIFETIME_SECONDS;
    return { expires, signature: this.signature(sha256, expires) };
  }

  acceptsLink(sha256: string, { expires, signature }: SignedLink): boolean {
    return expires > Date.now() / 1000 && isSameSecret(signature, this.signature(sha256, expires));
  }
}
