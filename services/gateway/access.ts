/** Who may do what: bearer keys, and the signatures that stand in for one on download links. */
import { LRUCache } from "lru-cache";
import { createHmac, timingSafeEqual } from "node:crypto";
import { type ApiKey, hashOfKey, type Keys, type Role } from "../platform/keys";
import { DEFAULT_PROJECT } from "../platform/projects";
import { KEY_PREFIX } from "../platform/secrets";

export const LINK_LIFETIME_SECONDS = 3600;
/** How long another gateway may go on accepting a key that this one has revoked. */
const TRUSTED_MS = 1000;
const HUB_PREFIX = "hf_";
const ROLES_IN_ORDER: readonly Role[] = ["read", "submit", "admin"];

export interface Caller extends Pick<ApiKey, "id" | "project" | "role"> {
  /** The operator has the first admin key, which manages every project's keys. */
  isOperator?: boolean;
}

const OPERATOR: Caller = {
  id: "operator",
  project: DEFAULT_PROJECT,
  role: "admin",
  isOperator: true,
};

const SCRAPER: Caller = { id: "metrics", project: DEFAULT_PROJECT, role: "read" };

export function hasRole({ role }: Caller, needed: Role): boolean {
  return ROLES_IN_ORDER.indexOf(role) >= ROLES_IN_ORDER.indexOf(needed);
}

function isSameSecret(given: string, expected: string): boolean {
  return timingSafeEqual(Buffer.from(hashOfKey(given)), Buffer.from(hashOfKey(expected)));
}

function keyIn(authorization = ""): string {
  return /^Bearer +(.+)$/i.exec(authorization)?.[1] ?? "";
}

/** The metrics key is set before any key can be made, and so Prometheus needs no admin key. */
export function identifyScraper(authorization?: string, metricsKey?: string): Caller | undefined {
  return metricsKey && isSameSecret(keyIn(authorization), metricsKey) ? SCRAPER : undefined;
}

export interface SignedLink {
  /** The link's end, in seconds since 1970. */
  expires: number;
  signature: string;
}

export class Access {
  private readonly tokenHash: Buffer;
  /** The lookups themselves, so that requests which arrive together share one. */
  private readonly trusted = new LRUCache<string, Promise<Caller | undefined>>({
    max: 10_000,
    ttl: TRUSTED_MS,
  });

  constructor(
    private readonly token: string,
    private readonly keys: Keys,
  ) {
    this.tokenHash = Buffer.from(hashOfKey(token));
  }

  /** Gives undefined for a key that is missing, wrong or revoked. */
  async identify(authorization?: string): Promise<Caller | undefined> {
    const key = keyIn(authorization);
    const caller = await this.holderOf(key);
    // llama.cpp sends only tokens that look like the hub's: this prefix, and then letters and digits.
    if (caller || !key.startsWith(HUB_PREFIX)) return caller;
    const bare = key.slice(HUB_PREFIX.length);
    return (await this.holderOf(bare)) ?? this.holderOf(KEY_PREFIX + bare);
  }

  private async holderOf(key: string): Promise<Caller | undefined> {
    const hash = hashOfKey(key);
    if (timingSafeEqual(Buffer.from(hash), this.tokenHash)) return OPERATOR;
    if (!key.startsWith(KEY_PREFIX)) return undefined;

    const known = this.trusted.get(hash);
    if (known) return known;
    const lookup = this.keys.withHash(hash);
    this.trusted.set(hash, lookup);
    lookup.catch(() => this.trusted.delete(hash));
    return lookup;
  }

  distrust({ hash }: ApiKey): void {
    this.trusted.delete(hash);
  }

  private signature(subject: string, expires: number): string {
    return createHmac("sha256", this.token).update(`download ${subject} ${expires}`).digest("hex");
  }

  /** The subject is what the link gives, such as a file's hash. */
  sign(subject: string): SignedLink {
    const expires = Math.floor(Date.now() / 1000) + LINK_LIFETIME_SECONDS;
    return { expires, signature: this.signature(subject, expires) };
  }

  acceptsLink(subject: string, { expires, signature }: SignedLink): boolean {
    return expires > Date.now() / 1000 && isSameSecret(signature, this.signature(subject, expires));
  }
}
