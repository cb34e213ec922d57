import { execFileSync } from "node:child_process";
import { chmodSync, copyFileSync, mkdirSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { dirname, join } from "node:path";
import { expect, onTestFinished, test, vi } from "vitest";
import { startMember } from "../cluster/cluster.js";
import { makeCertificates } from "../support/certificates.js";
import { poolOf } from "../support/postgres.js";
import { launchPostgres } from "../support/postgres-instance.js";
import { HAS_PSQL, isolateEnvironment, ownSession, postgresFolder, psqlSession } from "./psql.js";

const ACCESS_RULES = `
host    all postgres      127.0.0.1/32 password
host    all either        127.0.0.1/32 scram-sha-256
hostssl all encrypted     127.0.0.1/32 scram-sha-256
hostssl all trusted       127.0.0.1/32 trust
hostssl all "test-client" 127.0.0.1/32 cert
`;

/** A PostgreSQL whose certificate comes from a private authority, and is valid for localhost and 127.0.0.1. */
async function startTlsPostgres() {
  const certificates = makeCertificates();
  const { ca, server } = certificates;
  const folder = postgresFolder({ ca, cert: server.cert, key: server.key, hba: ACCESS_RULES });
  onTestFinished(() => rmSync(folder, { recursive: true, force: true }));
  const instance = await launchPostgres({
    ssl: "on",
    ssl_ca_file: join(folder, "ca"),
    ssl_cert_file: join(folder, "cert"),
    ssl_key_file: join(folder, "key"),
    ssl_max_protocol_version: "TLSv1.2",
    hba_file: join(folder, "hba"),
  });
  onTestFinished(instance.remove);
  const admin = poolOf(instance.url);
  for (const role of ["either", "encrypted", "trusted", "test-client"]) {
    await admin.query(`CREATE ROLE "${role}" LOGIN SUPERUSER PASSWORD 'pw'`);
  }
  const urlOf = (user: string, query: string) =>
    `postgres://${user}:pw@127.0.0.1:${new URL(instance.url).port}/postgres?${query}`;
  const version = Number.parseInt((await admin.query("SHOW server_version")).rows[0].server_version, 10);

  /** `ofPsql` is left out where psql 15 does not know an option. */
  async function check(user: string, query: string, own: string, ofPsql?: "tls" | "plain" | "error") {
    const url = urlOf(user, query);
    expect.soft(toResult(await ownSession(url)), url).toMatch(/^(tls|plain)$/.test(own) ? RegExp(`^${own}$`) : own);
    if (!HAS_PSQL || ofPsql === undefined) return;
    expect.soft(toResult(await psqlSession(url)), `psql ${url}`).toMatch(RegExp(`^(psql: )?${ofPsql}`));
  }
  return { files: certificates.files, urlOf, version, check };
}

function toResult(session: { tls?: boolean; error?: string }) {
  return session.error ?? (session.tls ? "tls" : "plain");
}

/** Makes an authority's list, which revokes the certificate of its server or its client, and returns its path. */
function revoke(caFile: string, holder: "server" | "client", signer = "ca") {
  const cwd = dirname(caFile);
  writeFileSync(join(cwd, "index"), "");
  writeFileSync(join(cwd, "ca.cnf"), "[ca]\ndefault_ca=own\n[own]\ndatabase=index\ndefault_md=sha256\n");
  for (const action of [`-revoke ${holder}.pem`, `-gencrl -crldays 1 -out ${holder}.crl`]) {
    execFileSync("openssl", `ca -config ca.cnf -cert ${signer}.pem -keyfile ${signer}.key ${action}`.split(" "), {
      cwd,
      stdio: "pipe",
    });
  }
  return join(cwd, `${holder}.crl`);
}

test("TLS is used and checked as each option says", async () => {
  const home = isolateEnvironment();
  const { files, urlOf, version, check } = await startTlsPostgres();
  const [ca, otherCa] = [`sslrootcert=${files.ca}`, `sslrootcert=${makeCertificates().files.ca}`];
  const otherName = "host=other.invalid&hostaddr=127.0.0.1";
  const lockedKey = join(home, "locked.key");
  execFileSync("openssl", ["pkey", "-in", files.client.key, "-aes128", "-passout", "pass:open", "-out", lockedKey]);
  for (const key of [files.client.key, lockedKey]) chmodSync(key, 0o600);
  const client = `sslmode=verify-full&${ca}&sslcert=${files.client.cert}`;

  await check("either", "", "tls", "tls");
  await check("encrypted", "", "tls", "tls");
  await check("encrypted", "password=no", "password authentication failed", "error");
  await check("either", "sslmode=allow", "tls", "plain");
  await check("encrypted", "sslmode=allow", "tls", "tls");
  await check("encrypted", "sslmode=disable", "no pg_hba.conf entry", "error");
  await check("either", "sslmode=no-verify", "tls");
  await check("either", "ssl=no-verify", "tls");
  await check("either", ca, "tls", "tls");
  await check("either", otherCa, "certificate");
  for (const mode of ["prefer", "require", "verify-ca", "verify-full"]) {
    await check("either", `sslmode=${mode}&${ca}`, "tls", "tls");
    await check("either", `sslmode=${mode}&${ca}&${otherName}`, "altnames", mode === "verify-full" ? "error" : "tls");
  }
  await check("either", "sslmode=require", "add sslrootcert=FILE, or uselibpqcompat=true", "tls");
  await check("either", `sslmode=require&${otherCa}`, "certificate", "error");
  await check("either", "sslmode=verify-full", "certificate", "error");
  await check("either", `sslmode=verify-full&${ca}&host=localhost&hostaddr=127.0.0.1`, "tls", "tls");
  await check("either", `sslmode=verify-full&${ca}&sslcrl=${revoke(files.ca, "server")}`, "revoked", "error");
  await check("either", `sslmode=verify-full&${ca}&ssl_min_protocol_version=TLSv1.3`, "protocol version", "error");
  await check("either", `sslmode=verify-full&sslrootcert=${home}/none`, "no such file", "error");
  if (version >= 17) await check("either", `sslmode=verify-full&${ca}&sslnegotiation=direct`, "tls");

  await check("either", "uselibpqcompat=true&sslmode=prefer", "tls");
  await check("either", "uselibpqcompat=true&sslmode=require", "tls");
  await check("either", `uselibpqcompat=true&sslmode=require&${otherCa}`, "certificate");
  await check("either", `uselibpqcompat=true&sslmode=verify-ca&${ca}&${otherName}`, "tls");
  await check("either", "uselibpqcompat=true&sslmode=verify-ca", "must be set when sslmode is verify-ca");

  await check("either", `sslmode=require&${ca}&channel_binding=require`, "tls", "tls");
  await check("either", "channel_binding=require", "tls", "tls");
  await check("either", "channel_binding=require&sslmode=disable", "does not offer SCRAM", "error");
  await check("trusted", `sslmode=require&${ca}&channel_binding=require`, "does not offer SCRAM", "error");
  await check("either", "require_auth=scram-sha-256", "tls");
  await check("trusted", "require_auth=scram-sha-256", 'method is "none"');
  await check("test-client", `${client}&sslkey=${files.client.key}`, "tls", "tls");
  await check("test-client", `${client}&sslkey=${lockedKey}&sslpassword=open`, "tls", "tls");
  chmodSync(lockedKey, 0o644);
  await check("test-client", `${client}&sslkey=${lockedKey}&sslpassword=open`, "other users have access", "error");

  await check("either", "sslrootcert=system", "certificate");
  vi.stubEnv("SSL_CERT_FILE", files.ca);
  await check("either", "sslrootcert=system", "tls");
  await check("either", `sslrootcert=system&${otherName}`, "altnames");

  vi.stubEnv("PGSSLROOTCERT", files.ca);
  await check("either", "sslmode=verify-full", "tls", "tls");
  vi.stubEnv("PGSSLROOTCERT", undefined);
  mkdirSync(join(home, ".postgresql"));
  const defaults = { "root.crt": files.ca, "postgresql.crt": files.client.cert, "postgresql.key": files.client.key };
  for (const [name, file] of Object.entries(defaults)) copyFileSync(file, join(home, ".postgresql", name));
  await check("test-client", "sslmode=verify-full", "tls", "tls");
  await check("test-client", "sslmode=verify-full&sslcertmode=disable", "requires a valid client certificate");

  const server = await startMember(urlOf("encrypted", `sslmode=verify-full&${ca}`));
  await server.jobs.add("a");
  expect(await server.jobs.leaseNames()).toEqual(["a"]);
}, 120_000);

test("psql's default files, and revocation lists, are checked wherever psql checks them", async () => {
  const folder = join(isolateEnvironment(), ".postgresql");
  const { files, check } = await startTlsPostgres();
  const otherCa = makeCertificates().files.ca;
  const [harmless, revoking] = [revoke(files.ca, "client"), revoke(files.ca, "server")];
  const install = (name: string, ...sources: string[]) =>
    writeFileSync(join(folder, name), sources.map((source) => readFileSync(source, "utf8")).join(""));
  mkdirSync(folder);

  install("root.crt", otherCa);
  await check("either", "", "plain", "plain");
  for (const query of ["", "sslmode=allow", "sslmode=verify-full"])
    await check("encrypted", query, "certificate", "error");
  install("root.crt");
  await check("either", "sslmode=verify-full", "certificate", "error");

  install("root.crt", files.ca);
  install("root.crl", revoking);
  for (const query of ["", "sslmode=require", "sslmode=verify-full", `sslrootcert=${files.ca}`]) {
    await check("encrypted", query, "revoked", "error");
  }
  await check("either", "", "revoked", "plain");
  await check("either", `sslmode=verify-full&sslcrl=${harmless}`, "tls", "tls");
  install("root.crl", revoke(otherCa, "client", "server"), harmless);
  await check("either", "sslmode=verify-full", "tls", "tls");

  const inFolder = `sslmode=verify-full&sslcrldir=${folder}`;
  await check("either", inFolder, "has no revocation list", "error");
  const hash = execFileSync("openssl", ["crl", "-hash", "-noout", "-in", revoking], { encoding: "utf8" }).trim();
  install(`${hash}.r0`, harmless);
  await check("either", inFolder, "tls", "tls");
  install(`${hash}.r0`, revoking);
  await check("either", inFolder, "revoked", "error");
  vi.stubEnv("PGSSLCRLDIR", folder);
  await check("encrypted", "", "revoked", "error");
}, 120_000);

test("variables and services ask for TLS as the URL does, and none of Node's turns a check off", async () => {
  const home = isolateEnvironment();
  const { files, check } = await startTlsPostgres();
  const otherCa = makeCertificates().files.ca;
  async function checkWith(name: string, value: string, ...expected: [string, ("tls" | "plain" | "error")?]) {
    vi.stubEnv(name, value);
    await check("either", "", ...expected);
    vi.stubEnv(name, undefined);
  }
  await checkWith("PGSSLROOTCERT", files.ca, "tls", "tls");
  await checkWith("PGSSLROOTCERT", otherCa, "certificate", "plain");
  await checkWith("PGCHANNELBINDING", "require", "tls", "tls");
  await checkWith("PGREQUIRESSL", "1", "means verify-full here", "tls");
  await checkWith("PGGSSENCMODE", "require", "or in PGGSSENCMODE must be", "error");
  await checkWith("PGREQUIREAUTH", "md5", "require_auth does not allow");
  await checkWith("PGSSLMINPROTOCOLVERSION", "TLSv1.3", "plain", "plain");

  for (const [line, own, ofPsql] of [
    [`sslrootcert=${files.ca}`, "tls", "tls"],
    ["sslmode = verify-full", "must be NAME=VALUE", "error"],
    ["ssl_mode=verify-full", "ssl_mode in the service", "error"],
  ] as const) {
    writeFileSync(join(home, ".pg_service.conf"), `[db]\n${line}\n`);
    await checkWith("PGSERVICE", "db", own, ofPsql);
  }

  vi.stubEnv("NODE_TLS_REJECT_UNAUTHORIZED", "0");
  await check("either", `sslmode=verify-full&sslrootcert=${otherCa}`, "certificate", "error");
}, 120_000);
