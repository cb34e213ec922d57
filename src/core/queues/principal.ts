import { createHash } from "node:crypto";

/** Who is making a call. */
export interface Caller {
  readonly email: string;
  readonly admin: boolean;
}

/** A caller that the server knows. Only the digest of its token is kept. */
export interface Principal extends Caller {
  readonly tokenDigest: Buffer;
}

export interface Acl {
  /** These callers may lease, modify, delete and read. */
  readonly userEmails: readonly string[];
  /** These callers may enqueue. */
  readonly writerEmails: readonly string[];
}

/** A writer may enqueue. A user may lease, modify, delete and read. Neither role includes the other. */
export type Role = "writer" | "user";

/**
 * How long ACLs are cached, and how often waiting calls are reviewed. A review may use an entry that is about to
 * expire, so a change on another server can take twice this long to apply. That total must stay under a second.
 */
export const ACL_CACHE_MS = 400;

export function digestOf(token: string): Buffer {
  return createHash("sha256").update(token).digest();
}

export function hasRole({ email, admin }: Caller, role: Role, acl: Acl | null): boolean {
  if (admin || acl === null) return true;
  return (role === "writer" ? acl.writerEmails : acl.userEmails).some((listed) => isSameEmail(listed, email));
}

export function isEmail(text: string): boolean {
  return /^[^\s@]+@[^\s@]+$/.test(text);
}

export function isSameEmail(one: string, other: string): boolean {
  return one.length === other.length && foldedEmail(one) === foldedEmail(other);
}

/**
 * Converts only ASCII letters to lower case. With Unicode rules, different addresses would compare as equal: for
 * example, the kelvin sign becomes "k".
 */
export function foldedEmail(email: string): string {
  return email.replace(/[A-Z]+/g, (capitals) => capitals.toLowerCase());
}
