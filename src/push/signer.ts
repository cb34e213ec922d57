import { createPrivateKey, createPublicKey, generateKeyPair, type KeyObject, randomUUID } from "node:crypto";
import { promisify } from "node:util";
import type { JWK, JWTPayload } from "jose";
import { SignJWT } from "jose/jwt/sign";
import type { OidcClaims } from "../core/tasks/task.js";
import { HOUR, MINUTE, SECOND } from "../core/time.js";
import type { SigningKey, Store } from "../store/store.js";

export const ALGORITHM = "RS256";

const OIDC_TOKEN = { lifeMs: HOUR, reusedForMs: HOUR / 2, maxCached: 1000 } as const;
const TASK_TOKEN_LIFE_MS = 5 * MINUTE;

/** Signatures wait for Node's thread pool in one line, so a queue may put only this many there at once. */
const SIGNATURES_PER_QUEUE = 16;

export interface SigningOptions {
  /** Whether every request gets a token that names its task. */
  readonly signRequests: boolean;
  readonly issuer: URL | undefined;
}

interface Identity {
  readonly issuer: string;
  readonly kid: string;
  readonly key: KeyObject;
}

/**
 * Creates the signed tokens (JWTs) for push requests. It uses the system clock even when a test moves the server's
 * clock, because handlers check a token's times against the real time.
 */
export class Signer {
  readonly #store: Store;
  readonly #ownUrl: () => string;
  readonly #oidcTokens = new Map<string, { readonly madeAt: number; readonly token: Promise<string> }>();
  /** By queue, the ends of its latest turns to sign. */
  readonly #turns = new Map<string, Promise<unknown>[]>();
  #identity: Promise<Identity> | undefined;
  readonly signsRequests: boolean;
  /** The issuer, if the operator set one. */
  readonly publicUrl: string | undefined;

  constructor(store: Store, options: SigningOptions, ownUrl: () => string) {
    this.#store = store;
    this.#ownUrl = ownUrl;
    this.signsRequests = options.signRequests;
    this.publicUrl = options.issuer?.href.replace(/\/$/, "");
  }

  async publicKeys(): Promise<JWK[]> {
    const { kid, key } = await this.identity();
    return [{ ...createPublicKey(key).export({ format: "jwk" }), kid, alg: ALGORITHM, use: "sig" }];
  }

  /**
   * Returns an OpenID Connect token. The token does not name a task, so it is cached and shared by tasks with the
   * same claims.
   */
  async oidcToken({ email, audience }: OidcClaims): Promise<string> {
    const identity = await this.identity();
    const name = JSON.stringify([email, audience]);
    const now = Date.now();
    const cached = this.#oidcTokens.get(name);
    if (cached && now >= cached.madeAt && now < cached.madeAt + OIDC_TOKEN.reusedForMs) return cached.token;
    if (this.#oidcTokens.size >= OIDC_TOKEN.maxCached) this.#oidcTokens.clear();
    const claims = { aud: audience, sub: email, azp: email, email, email_verified: true };
    const token = sign(claims, OIDC_TOKEN.lifeMs, identity);
    this.#oidcTokens.set(name, { madeAt: now, token });
    return token;
  }

  async taskToken(claims: JWTPayload): Promise<string> {
    return sign(claims, TASK_TOKEN_LIFE_MS, await this.identity());
  }

  /** Runs `work`, which signs a request of `queue`, so that a burst in one queue does not delay the others. */
  inTurn<T>(queue: string, work: () => Promise<T>): Promise<T> {
    const turns = this.#turns.get(queue) ?? [];
    const before = turns.length < SIGNATURES_PER_QUEUE ? undefined : turns.shift();
    const result = Promise.resolve(before).then(work);
    this.#turns.set(queue, [...turns, Promise.allSettled([result])]);
    return result;
  }

  /** Returns the issuer, the private key and its id. */
  identity(): Promise<Identity> {
    this.#identity ??= signingKey(this.#store, this.#ownUrl).then(
      ({ id, issuer, privateKey }) => ({
        issuer: this.publicUrl ?? issuer,
        kid: id,
        key: createPrivateKey(privateKey),
      }),
      (error: unknown) => {
        this.#identity = undefined;
        throw error;
      },
    );
    return this.#identity;
  }
}

/**
 * Returns the stored signing key. If there is none, it stores a new one. If several servers create a
 * key at the same time, they all use the one that was stored first.
 */
async function signingKey(store: Store, ownUrl: () => string): Promise<SigningKey> {
  const stored = await store.read((tx) => tx.account.signingKey());
  if (stored !== undefined) return stored;
  const { privateKey } = await promisify(generateKeyPair)("rsa", { modulusLength: 2048 });
  const pem = privateKey.export({ type: "pkcs8", format: "pem" }).toString();
  const made = { id: randomUUID(), issuer: ownUrl(), privateKey: pem };
  return store.write(async (tx) => {
    await tx.account.lock();
    const existing = await tx.account.signingKey();
    if (existing === undefined) await tx.account.addSigningKey(made);
    return existing ?? made;
  });
}

function sign(claims: JWTPayload, lifeMs: number, { issuer, kid, key }: Identity): Promise<string> {
  const iat = Math.floor(Date.now() / SECOND);
  return new SignJWT({ ...claims, iss: issuer, iat, exp: iat + lifeMs / SECOND })
    .setProtectedHeader({ alg: ALGORITHM, typ: "JWT", kid })
    .sign(key);
}
