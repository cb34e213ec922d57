import { existsSync, readdirSync, readFileSync, statSync } from "node:fs";
import { join } from "node:path";
import type { ConnectionOptions } from "node:tls";
import { quote } from "../../../core/text.js";
import { badOption, type Options, oneOf, userFile } from "./options.js";

/** How the options ask for a TCP connection to be encrypted. */
export interface TlsPolicy {
  /** Whether to use TLS, for each attempt in order. A second attempt is made if the first fails because of TLS. */
  readonly attempts: readonly boolean[];
  readonly isDirect: boolean;
  /** What to tell a user whose connection fails a check that psql would not have made. */
  readonly advice: string | undefined;
  /** Reads the files for each connection, so that a renewed certificate needs no restart. */
  load(): ConnectionOptions;
}

const MODES = ["disable", "allow", "prefer", "require", "verify-ca", "verify-full", "no-verify"] as const;
type Mode = (typeof MODES)[number];

const MODE_OF_SSL_OPTION = {
  true: "verify-full",
  "1": "verify-full",
  false: "disable",
  "0": "disable",
  "no-verify": "no-verify",
} as const;
/** psql checks less in these modes. Leasehold treats them as `verify-full`, unless `uselibpqcompat` is set. */
const STRENGTHENED_MODES: readonly Mode[] = ["prefer", "require", "verify-ca"];
/** `allow` is the default here, so it tries TLS first, as psql's default does. */
const ATTEMPTS: Partial<Record<Mode, boolean[]>> = { disable: [false], allow: [true, false], prefer: [true, false] };
const VERSIONS = ["TLSv1", "TLSv1.1", "TLSv1.2", "TLSv1.3"] as const;
/** Where Debian, Red Hat, and Alpine or macOS keep the system's certificate authorities. */
const SYSTEM_BUNDLES = ["/etc/ssl/certs/ca-certificates.crt", "/etc/pki/tls/certs/ca-bundle.crt", "/etc/ssl/cert.pem"];
const REVOCATION_LIST = /-----BEGIN X509 CRL-----[^-]+-----END X509 CRL-----/g;
/** The name that `openssl rehash` gives to a revocation list. */
const HASHED_LIST_NAME = /^[0-9a-f]{8}\.r\d+$/;

/** Returns the `sslmode` that a URL gives or implies. It counts as the URL's own, and so overrides `PGSSLMODE`. */
export function sslModeOfUrl(given: Options): string | undefined {
  const ssl = oneOf(given, "ssl", Object.keys(MODE_OF_SSL_OPTION) as (keyof typeof MODE_OF_SSL_OPTION)[]);
  const aliased = requiredMode(given) ?? (ssl && MODE_OF_SSL_OPTION[ssl]);
  // psql follows whichever of the two comes last.
  if (aliased !== undefined && aliased !== "disable" && (given.sslmode === "disable" || given.sslmode === "allow")) {
    throw badOption("sslmode", "require or stronger when ssl or requiressl asks for TLS");
  }
  if (given.sslmode !== undefined) return given.sslmode;
  if (given.sslrootcert || given.sslcert || given.sslkey) return "verify-full";
  return aliased ?? (given.sslnegotiation === "direct" ? "verify-full" : undefined);
}

export function tlsPolicyOf(options: Options): TlsPolicy {
  const isSystem = options.sslrootcert === "system";
  const asked = oneOf(options, "sslmode", MODES) ?? defaultMode(options);
  const isStrengthened = STRENGTHENED_MODES.includes(asked) && options.uselibpqcompat !== "true";
  const mode = isStrengthened ? "verify-full" : asked;
  const attempts = ATTEMPTS[mode] ?? [true];
  const isDirect = oneOf(options, "sslnegotiation", ["postgres", "direct"]) === "direct";
  const minVersion = oneOf(options, "ssl_min_protocol_version", VERSIONS) ?? "TLSv1.2";
  const maxVersion = oneOf(options, "ssl_max_protocol_version", VERSIONS);
  const sendsCertificate = oneOf(options, "sslcertmode", ["allow", "disable"]) !== "disable";
  const rootFile = options.sslrootcert ?? defaultFile("root.crt");
  const certFile = sendsCertificate ? (options.sslcert ?? defaultFile("postgresql.crt")) : undefined;
  const keyFile = sendsCertificate ? (options.sslkey ?? (certFile && defaultFile("postgresql.key"))) : undefined;

  // Anyone can get a certificate from a public authority, so it proves nothing unless its name is checked.
  if (isSystem && mode !== "verify-full") throw badOption("sslmode", "verify-full when sslrootcert is system");
  if (mode === "verify-ca" && rootFile === undefined) throw badOption("sslrootcert", "set when sslmode is verify-ca");
  if (isDirect && attempts.includes(false)) throw badOption("sslmode", "require or stronger for direct negotiation");
  oneOf(options, "gssencmode", ["disable", "prefer"]);
  oneOf(options, "sslsni", ["1"]);

  // As in psql, a file of authorities is used in every mode, and nothing else is trusted beside it.
  const checksAuthority = mode === "verify-full" || (mode !== "no-verify" && rootFile !== undefined);
  return {
    attempts,
    isDirect,
    advice: isStrengthened
      ? `sslmode=${asked} means verify-full here; add sslrootcert=FILE, or uselibpqcompat=true for psql's meaning`
      : undefined,
    load: () => ({
      // Left out, this would follow NODE_TLS_REJECT_UNAUTHORIZED, which may have been set for another purpose.
      rejectUnauthorized: checksAuthority,
      ...(mode !== "verify-full" && { checkServerIdentity: () => undefined }),
      ...(checksAuthority && {
        ca: isSystem ? systemAuthorities() : rootFile === undefined ? undefined : [read(rootFile)],
        crl: revocationLists(options, isSystem ? undefined : rootFile),
      }),
      cert: certFile && read(certFile),
      key: keyFile && readKey(keyFile),
      passphrase: options.sslpassword,
      minVersion,
      maxVersion,
    }),
  };
}

function defaultMode(options: Options): Mode {
  if (options.sslrootcert || options.sslcrl || options.sslcrldir) return "verify-full";
  return requiredMode(options) ?? "allow";
}

function requiredMode({ requiressl }: Options): Mode | undefined {
  return requiressl?.startsWith("1") ? "require" : undefined;
}

/** Returns `undefined`, which stands for Node's own authorities, on a system that has none. */
function systemAuthorities(): string[] | undefined {
  const bundle = [process.env.SSL_CERT_FILE, ...SYSTEM_BUNDLES].find(exists);
  return bundle === undefined ? undefined : [bundle, process.env.NODE_EXTRA_CA_CERTS].filter(exists).map(read);
}

/** Returns each list by itself, because Node reads only the first list of a text. */
function revocationLists({ sslcrl, sslcrldir }: Options, rootFile: string | undefined): string[] {
  const listsIn = (source: string, files: readonly string[]): string[] => {
    const lists = files.flatMap((file) => read(file).match(REVOCATION_LIST) ?? []);
    // With no list at all, Node would check nothing.
    if (lists.length === 0) throw new Error(`${quote(source)} has no revocation list in the form that psql reads`);
    return lists;
  };
  const file = sslcrl ?? (rootFile !== undefined && sslcrldir === undefined ? defaultFile("root.crl") : undefined);
  const lists = file === undefined ? [] : listsIn(file, [file]);
  if (sslcrldir === undefined) return lists;
  const names = readdirSync(sslcrldir).filter((name) => HASHED_LIST_NAME.test(name));
  const hashed = names.map((name) => join(sslcrldir, name));
  return [...lists, ...listsIn(sslcrldir, hashed)];
}

function defaultFile(name: string): string | undefined {
  return [userFile(`.postgresql/${name}`, name)].find(exists);
}

function exists(file: string | undefined): file is string {
  return file !== undefined && existsSync(file);
}

/** As in psql, only the owner may have access to a key, except that a group may read one of root's. */
function readKey(file: string): string {
  const { mode, uid } = statSync(file);
  if (process.platform !== "win32" && (mode & (uid === 0 ? 0o037 : 0o077)) !== 0)
    throw new Error(`other users have access to the key ${quote(file)}: give it mode 0600, or 0640 if root owns it`);
  return read(file);
}

function read(file: string): string {
  return readFileSync(file, "utf8");
}
