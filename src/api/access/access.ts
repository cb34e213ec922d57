import { timingSafeEqual } from "node:crypto";
import { type Result, ServiceError, SetupError, succeeded, toResult } from "../../core/errors.js";
import { isLoopback } from "../../core/push/url-guard.js";
import { type Caller, digestOf, isSameEmail, type Principal } from "../../core/queues/principal.js";
import type { Cancel } from "../../core/runtime/clock.js";
import { quote } from "../../core/text.js";

/** A server that has no principals treats every caller as this anonymous admin. */
const ANYONE: Caller = { email: "", admin: true };

const BEARER = /^bearer +(\S+) *$/i;

interface AccessOptions {
  readonly host: string;
  readonly principals?: readonly Principal[];
  readonly allowUnauthenticated?: boolean;
}

/** Says who is calling on one port. */
export interface Authenticator {
  /** Whether callers need no token. */
  readonly isOpen: boolean;
  /** Returns the caller of a request with this `authorization` header. Throws UNAUTHENTICATED if there is none. */
  authenticate(authorization: string | undefined): Caller;
}

/**
 * Authenticates callers: holds the configured principals, and finds the one that a bearer token belongs to. What a
 * caller may do is decided in rules.ts.
 */
export class Access implements Authenticator {
  readonly #watchers = new Set<() => void>();
  #principals: readonly Principal[];

  constructor({ host, principals = [], allowUnauthenticated }: AccessOptions) {
    if (principals.length === 0 && !allowUnauthenticated && !isLoopback(host.toLowerCase())) {
      const remedy = "add principals to leasehold.yaml, or pass --allow-unauthenticated";
      throw new SetupError(`--host ${quote(host)} would let anyone on the network do anything: ${remedy}`);
    }
    this.#principals = principals;
  }

  get principals(): readonly Caller[] {
    return this.#principals;
  }

  /** Whether the server has no principals, in which case every caller may do everything. */
  get isOpen(): boolean {
    return this.#principals.length === 0;
  }

  /** Returns the caller that a raw `authorization` header identifies. Throws UNAUTHENTICATED if there is none. */
  authenticate(authorization: string | undefined): Caller {
    if (this.isOpen) return ANYONE;
    const token = BEARER.exec(authorization ?? "")?.[1];
    if (token === undefined) {
      throw new ServiceError("UNAUTHENTICATED", 'this server needs a token, sent as "authorization: Bearer TOKEN"');
    }
    const digest = digestOf(token);
    // The token is compared with every principal, so that timing does not reveal which principal matched.
    const [caller] = this.#principals.filter(({ tokenDigest }) => timingSafeEqual(tokenDigest, digest));
    if (caller === undefined) throw new ServiceError("UNAUTHENTICATED", "the token is not one that this server knows");
    return caller;
  }

  /**
   * Returns the caller that has this e-mail, without asking for a token. An e-mail that is listed several times is an
   * admin only if all its entries say so.
   */
  callerNamed(email: string | undefined): Caller | undefined {
    if (this.isOpen) return ANYONE;
    const entries = this.#principals.filter((principal) => isSameEmail(principal.email, email ?? ""));
    return entries.find(({ admin }) => !admin) ?? entries[0];
  }

  /**
   * Replaces the principals after a reload. Refuses to remove the last principal, because an emptied or half-saved file
   * must not open the server to everyone.
   */
  replace(principals: readonly Principal[]): void {
    if (principals.length === 0 && !this.isOpen) {
      throw new SetupError("a reload cannot remove the last principal, as that would let anyone in; restart instead");
    }
    this.#principals = principals;
    for (const watcher of [...this.#watchers]) watcher();
  }

  /** Calls `onError` once, if a reload means that this header no longer identifies a principal. */
  onRevoked(authorization: string | undefined, onError: (error: ServiceError) => void): Cancel {
    const cancel = (): void => void this.#watchers.delete(watcher);
    const watcher = (): void => {
      const caller: Result<Caller> = toResult(() => this.authenticate(authorization));
      if (succeeded(caller)) return;
      cancel();
      onError(caller);
    };
    this.#watchers.add(watcher);
    return cancel;
  }
}

/**
 * Treats every call as coming from the principal with this e-mail, for a port whose callers cannot send a token. The
 * principal is looked up at each call, so a reload that changes or removes it takes effect at once.
 */
export function fixedCaller(access: Access, email: string | undefined): Authenticator {
  return {
    isOpen: true,
    authenticate(): Caller {
      const caller = access.callerNamed(email);
      if (caller !== undefined) return caller;
      throw new ServiceError("UNAUTHENTICATED", "app_engine_principal does not name one of the server's principals");
    },
  };
}
