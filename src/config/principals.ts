import { digestOf, isEmail, type Principal } from "../core/queues/principal.js";
import { Fields } from "./syntax/fields.js";
import type { Findings } from "./syntax/findings.js";
import type { Tree } from "./syntax/tree.js";
import { anyText, trueOrFalse } from "./syntax/values.js";

/** An entry of `principals`. It must have exactly one of `tokenSha256` and `tokenEnv`. */
export interface PrincipalOption {
  readonly email: string;
  /** The SHA-256 of the token, in hex. */
  readonly tokenSha256?: string;
  /** The name of an environment variable that holds the token. */
  readonly tokenEnv?: string;
  readonly admin?: boolean;
}

export const PRINCIPALS_KEY = "principals";

export const PRINCIPAL_KEYS = ["email", "token_sha256", "token_env", "admin"] as const;
const TEXT = anyText("text");
const UNSET_VARIABLE = "the environment variable that token_env names is unset or empty";

/**
 * Returns the valid principals of a settings file, and reports the invalid ones to `findings`. With `isCheck`, an unset
 * variable is only a warning, because a file is often checked outside the server's environment.
 */
export function readPrincipals(list: Tree | undefined, findings: Findings, isCheck: boolean): Principal[] {
  const principals: Principal[] = [];
  for (const item of list?.kind === "list" ? list.items : list ? [list] : []) {
    if (list === item || item.kind !== "mapping") {
      findings.error(item.at, "principals must be a list of entries such as - { email: ADDRESS, token_sha256: HEX }");
      continue;
    }
    const fields = new Fields(item, "a principal", PRINCIPAL_KEYS, findings);
    const problem = addPrincipal(principals, {
      email: fields.optional("email", TEXT) ?? "",
      tokenSha256: fields.optional("token_sha256", TEXT),
      tokenEnv: fields.optional("token_env", TEXT),
      admin: fields.optional("admin", trueOrFalse),
    });
    if (isCheck && problem === UNSET_VARIABLE) findings.warn(item.at, problem);
    else if (problem !== undefined) findings.error(item.at, problem);
  }
  return principals;
}

/**
 * Adds the entry to `principals`, or returns a message that says what is wrong with it. The message never quotes a
 * value, because the user may have put a token in the wrong field.
 */
export function addPrincipal(principals: Principal[], entry: PrincipalOption): string | undefined {
  const { email, admin = false } = entry;
  if (typeof email !== "string" || !isEmail(email)) return "a principal needs an address as its email";
  if (typeof admin !== "boolean") return "admin must be true or false";
  const tokenDigest = digestIn(entry);
  if (typeof tokenDigest === "string") return tokenDigest;
  if (principals.some((other) => other.tokenDigest.equals(tokenDigest))) return "an earlier principal has this token";
  principals.push({ email, admin, tokenDigest });
  return undefined;
}

/** Returns the digest of the entry's token, or a message that says why the entry has no usable token. */
function digestIn({ tokenSha256, tokenEnv }: PrincipalOption): Buffer | string {
  if (tokenSha256 !== undefined && tokenEnv === undefined) {
    if (/^[0-9a-f]{64}$/i.test(tokenSha256)) return Buffer.from(tokenSha256, "hex");
    return "token_sha256 must be the 64 hex digits of the token's SHA-256, as `leasehold token` prints them";
  }
  if (tokenEnv === undefined || tokenSha256 !== undefined) return "a principal needs either token_sha256 or token_env";
  const token = Object.hasOwn(process.env, tokenEnv) ? process.env[tokenEnv]?.trim() : undefined;
  if (!token) return UNSET_VARIABLE;
  return /^[!-~]+$/.test(token) ? digestOf(token) : "the token that token_env names must be ASCII with no spaces";
}
