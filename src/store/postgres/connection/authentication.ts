import type { EventEmitter } from "node:events";
import { badOption, type Options, oneOf } from "./options.js";

const METHODS = ["password", "md5", "gss", "sspi", "scram-sha-256", "oauth", "none"];

/** What `require_auth` and `channel_binding` demand of the way in which the server authenticates a connection. */
export interface AuthenticationPolicy {
  readonly methods: readonly string[];
  readonly needsChannelBinding: boolean;
  readonly allowsChannelBinding: boolean;
}

export function authenticationPolicyOf(options: Options): AuthenticationPolicy {
  const listed = options.require_auth?.split(",") ?? [];
  const isExclusion = listed.every((method) => method.startsWith("!"));
  const names = isExclusion ? listed.map((method) => method.slice(1)) : listed;
  if (!names.every((name) => METHODS.includes(name))) {
    throw badOption("require_auth", `a list of ${METHODS.join(", ")}, with "!" before all or none of them`);
  }
  const channelBinding = oneOf(options, "channel_binding", ["disable", "prefer", "require"]);
  return {
    methods: METHODS.filter((method) => names.includes(method) !== isExclusion),
    needsChannelBinding: channelBinding === "require",
    allowsChannelBinding: channelBinding !== "disable",
  };
}

/** Follows the authentication of one connection, and checks it against a policy. The driver has no such check. */
export class AuthenticationCheck {
  readonly #policy: AuthenticationPolicy;
  #method = "none";
  #offersChannelBinding = false;
  #isScramUnfinished = false;

  /** `messages` is the driver's connection, which emits each message from the server. */
  constructor(policy: AuthenticationPolicy, messages: EventEmitter) {
    this.#policy = policy;
    messages.on("authenticationCleartextPassword", () => this.#begin("password"));
    messages.on("authenticationMD5Password", () => this.#begin("md5"));
    messages.on("authenticationSASL", ({ mechanisms }) => this.#begin("scram-sha-256", mechanisms));
    messages.on("authenticationSASLFinal", () => {
      this.#isScramUnfinished = false;
    });
  }

  /** Throws if the method that the server has asked for is not allowed. Call this before the password is sent. */
  checkMethod(): void {
    if (!this.#policy.methods.includes(this.#method)) {
      throw new Error(`the database's authentication method is "${this.#method}", which require_auth does not allow`);
    }
    if (this.#policy.needsChannelBinding && !this.#offersChannelBinding) {
      throw new Error("channel_binding is require, but the database does not offer SCRAM over TLS");
    }
  }

  /** Throws if the server has accepted the connection without completing an allowed method. */
  checkCompleted(): void {
    this.checkMethod();
    if (this.#isScramUnfinished) throw new Error("the database did not complete its SCRAM authentication");
  }

  #begin(method: string, saslMechanisms: readonly string[] = []): void {
    this.#method = method;
    this.#offersChannelBinding = saslMechanisms.includes("SCRAM-SHA-256-PLUS");
    this.#isScramUnfinished = saslMechanisms.length > 0;
  }
}
