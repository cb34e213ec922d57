import { mkdtempSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { afterAll, expect, onTestFinished, test, vi } from "vitest";
import { Access } from "../../src/api/access/access.js";
import { digestOf } from "../../src/core/queues/principal.js";
import { startServer } from "../../src/index.js";
import { makeCertificates } from "../support/certificates.js";
import { connect, verdict } from "../support/rpc.js";
import { as } from "./cast.js";

const directory = mkdtempSync(join(tmpdir(), "leasehold-access-"));
const config = join(directory, "leasehold.yaml");
afterAll(() => rmSync(directory, { recursive: true }));

const hexOf = (name) => digestOf(`${name}-secret`).toString("hex");
const entry = (name) => `{ email: ${name}@example.com, token_sha256: ${hexOf(name)} }`;

async function start(options) {
  const server = await startServer({ store: ":memory:", port: 0, httpPort: 0, logLevel: "silent", ...options });
  onTestFinished(() => server.stop());
  return server;
}

const startErrorOf = (options) =>
  start(options).then(
    () => "it started",
    (error) => error.message,
  );

test("a reload changes the tokens, unless the file is bad or leaves none", async () => {
  vi.stubEnv("TEST_OPS_TOKEN", "ops-secret");
  onTestFinished(() => void vi.unstubAllEnvs());
  const queues = join(directory, "queue.yaml");
  writeFileSync(queues, "queue:");
  writeFileSync(config, `principals: [${entry("ann")}, { email: o@x, token_env: TEST_OPS_TOKEN, admin: true }]`);
  const server = await start({ config, queues });
  const verdicts = () =>
    Promise.all(["ann", "bob", "ops"].map((name) => verdict(as(name, server).queues.pauseQueue())));
  const first = ["PERMISSION_DENIED", "UNAUTHENTICATED", "OK"];
  expect(await verdicts()).toEqual(first);

  for (const [text, cause] of [
    [`principals: [${entry("bob")}, { email: b@x }]`, "either token_sha256 or token_env"],
    ["", "cannot remove the last principal"],
  ]) {
    writeFileSync(config, text);
    await expect(server.reload()).rejects.toThrow(cause);
    expect(await verdicts()).toEqual(first);
  }

  writeFileSync(config, `principals: [${entry("bob")}]`);
  writeFileSync(queues, "queue: [{ nmae: a }]");
  await expect(server.reload()).rejects.toThrow("nmae");
  expect(await verdicts()).toEqual(["UNAUTHENTICATED", "PERMISSION_DENIED", "UNAUTHENTICATED"]);
});

test.for([
  ["hush", "must be a list"],
  ["[hush]", "must be a list"],
  ["[{ email: a@x, token_sha256: hush }]", "64 hex digits"],
  ["[{ email: a@x, token_env: hush }]", "unset or empty"],
  ["[{ email: a@x, token: hush }]", "unknown key in a principal"],
  ["[{ email: a@x, hush }]", "unknown key in a principal"],
  ["[{ email: a@x, token_sha256:hush }]", 'the nearest known key is "token_sha256"'],
  ["[{ email: a@x, admin: hush }]", "admin must be true or false"],
  ["[{ email: a@x, token_env: [hush] }]", "token_env must be text, not a list"],
  [`[{ token_sha256: ${hexOf("a")} }]`, "needs an address"],
  [`[${entry("a")}, ${entry("a")}]`, "an earlier principal has this token"],
])("principals: %s is refused without showing a token", async ([text, cause]) => {
  writeFileSync(config, `principals: ${text}`);
  const message = await startErrorOf({ config });
  expect(message).toContain(cause);
  expect(message).toContain(`${config}:1:`);
  expect(message).not.toContain("hush");
});

test("a host beyond loopback needs principals or consent", () => {
  const principals = [{ email: "a@x", admin: false, tokenDigest: digestOf("a") }];
  for (const host of ["0.0.0.0", "::", "192.0.2.1", "queue.example"]) {
    expect(() => new Access({ host })).toThrow("--allow-unauthenticated");
    expect(new Access({ host, allowUnauthenticated: true }).isOpen).toBe(true);
    expect(new Access({ host, principals, allowUnauthenticated: true }).isOpen).toBe(false);
  }
  for (const host of ["127.0.0.2", "::1", "LocalHost"]) expect(new Access({ host }).isOpen).toBe(true);
});

test("TLS on gRPC, with and without client certificates, and bad files", async () => {
  const { ca, client, files } = makeCertificates();
  const tls = { tlsCert: files.server.cert, tlsKey: files.server.key };
  async function responds({ address }, identity) {
    const connection = connect(address, identity);
    const asked = connection.queues.getStorage().finally(connection.close);
    return asked.then(Boolean, () => false);
  }

  const server = await start({ ...tls, principals: [{ email: "a@x", tokenSha256: hexOf("a") }] });
  const token = "a-secret";
  expect(server.httpUrl).toMatch(/^https:/);
  expect(await responds(server, { token, tls: { ca } })).toBe(true);
  expect(await responds(server, { tls: { ca } })).toBe(false);
  expect(await responds(server, { token })).toBe(false);

  const mutual = await start({ ...tls, tlsClientCa: files.ca });
  expect(await responds(mutual, { tls: { ca, ...client } })).toBe(true);
  expect(await responds(mutual, { tls: { ca } })).toBe(false);

  for (const [options, line] of [
    [{ tlsCert: tls.tlsCert }, /^TLS needs both --tls-cert and --tls-key$/],
    [{ tlsClientCa: files.ca }, /^TLS needs both/],
    [{ ...tls, tlsCert: join(directory, "absent") }, /^--tls-cert .*absent cannot be read: .*$/],
    [{ ...tls, tlsCert: tls.tlsKey }, /^--tls-cert .* is not a certificate in PEM$/],
    [{ ...tls, tlsKey: tls.tlsCert }, /^--tls-key .* is not a private key/],
    [{ ...tls, tlsKey: files.client.key }, /^--tls-key .* is not the key of --tls-cert .*$/],
    [{ ...tls, tlsClientCa: tls.tlsKey }, /^--tls-client-ca .* is not a certificate in PEM$/],
  ]) {
    expect(await startErrorOf(options)).toMatch(line);
  }
});
