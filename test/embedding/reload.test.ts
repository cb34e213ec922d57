import { X509Certificate } from "node:crypto";
import { once } from "node:events";
import { mkdtempSync, renameSync, symlinkSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { type ConnectionOptions, connect } from "node:tls";
import { describe, expect, onTestFinished, test, vi } from "vitest";
import { digestOf } from "../../src/core/queues/principal.js";
import type { Server, ServerOptions } from "../../src/index.js";
import { makeCertificates } from "../support/certificates.js";
import { clientOf } from "../support/client.js";
import { cloudTasks, queuePath } from "../support/cloud-tasks.js";
import { portOf, startEmbedded } from "../support/embedded.js";
import { startHandler } from "../support/handler.js";
import { scratchDirectory } from "../support/process.js";

type Files = Record<string, string>;

/** Starts a server on a folder that is updated as Kubernetes updates a volume: by swapping one symbolic link. */
async function startOnVolume(first: Files, options: ServerOptions = {}) {
  const folder = scratchDirectory();
  let files: Files = {};
  function update(changes: Files): void {
    for (const name in changes) if (!(name in files)) symlinkSync(join("..data", name), join(folder, name));
    files = { ...files, ...changes };
    const version = mkdtempSync(join(folder, "..version"));
    for (const [name, content] of Object.entries(files)) writeFileSync(join(version, name), content);
    symlinkSync(version, join(folder, "..next"));
    renameSync(join(folder, "..next"), join(folder, "..data"));
  }
  update(first);
  const stderr = vi.spyOn(process.stderr, "write").mockReturnValue(true);
  onTestFinished(() => stderr.mockRestore());
  const config = join(folder, "leasehold.yaml");
  const server = await startEmbedded({ app: folder, config, logLevel: "warn", ...options });
  return {
    server,
    warnings: () => stderr.mock.calls.join(""),
    reloadWith(changes: Files): Promise<void> {
      update(changes);
      return server.reload();
    },
  };
}

describe("the settings", () => {
  test("a task that waited for an address goes out, and later ones follow each switch", async () => {
    const handler = await startHandler();
    const { server, reloadWith } = await startOnVolume({ "leasehold.yaml": "" });
    const queue = clientOf(server.address).queue();
    await queue.enqueue({ url: "/first" });
    await reloadWith({ "leasehold.yaml": `service: default=${handler.url}/v1` });
    expect((await handler.nth(1)).url).toBe("/v1/first");

    const badQueues = reloadWith({ "leasehold.yaml": `service: default=${handler.url}/v2`, "queue.yaml": "queue: 1" });
    await expect(badQueues).rejects.toThrow(/queue\.yaml:1:.*\nthe running queues, dispatch rules and cron jobs stay$/);
    await queue.enqueue({ url: "/second" });
    expect((await handler.nth(2)).url).toBe("/v2/second");
  });

  test("with principals, a new service gets no address while the queue file that may protect it is bad", async () => {
    const handler = await startHandler();
    const principals = `principals: [{ email: a@example.com, token_sha256: ${digestOf("secret").toString("hex")}, admin: true }]`;
    const { server, reloadWith } = await startOnVolume({ "leasehold.yaml": principals });
    const queue = clientOf(server.address, { token: "secret" }).queue();
    const { name } = await queue.enqueue({ url: "/pay", target: "billing" });
    const settings = `${principals}\nservice: billing=${handler.url}`;
    await expect(reloadWith({ "leasehold.yaml": settings, "queue.yaml": "queue: 1" })).rejects.toThrow("queue.yaml");
    await expect(queue.runTask(name)).rejects.toThrow("NO_ADDRESS");
    await reloadWith({ "queue.yaml": "queue: []" });
    expect((await handler.nth(1)).url).toBe("/pay");
  });

  test("a bad or emptied file changes nothing, and an option still beats a good one", async () => {
    const handler = await startHandler();
    const principals = `principals: [{ email: a@x, token_sha256: ${digestOf("secret").toString("hex")} }]`;
    const service = (path: string) => `service: default=${handler.url}${path}`;
    const file = { "leasehold.yaml": `${principals}\n${service("/v1")}` };
    const fromFile = await startOnVolume(file);
    for (const text of ["", service("/v2"), `${principals}\n${service("/v2")}\nallow_url: nonsense`]) {
      await expect(fromFile.reloadWith({ "leasehold.yaml": text })).rejects.toThrow("the running settings");
    }
    const fromOption = await startOnVolume(file, { services: { default: `${handler.url}/option` } });
    await fromOption.reloadWith({ "leasehold.yaml": `${principals}\n${service("/v2")}` });

    for (const [index, { server }] of [fromFile, fromOption].entries()) {
      await clientOf(server.address, { token: "secret" }).queue().enqueue({ url: "/work" });
      await handler.nth(index + 1);
    }
    expect(handler.deliveries.map(({ url }) => url)).toEqual(["/v1/work", "/option/work"]);
  });

  test("a change that needs a restart is logged at each reload, without its value", async () => {
    const { server, reloadWith, warnings } = await startOnVolume({ "leasehold.yaml": "" });
    await reloadWith({ "leasehold.yaml": "{ app_domain: http://hush.localhost, tls_cert: a.pem, tls_key: a.key }" });
    await server.reload();
    const keys = ["tls_cert", "tls_key", "app_domain"];
    expect(warnings().match(/\w+(?= has changed, but that needs a restart)/g)).toEqual([...keys, ...keys]);
    expect(warnings()).not.toContain("hush");
    expect(await clientOf(server.address).listQueues()).toHaveLength(1);
  });

  test("allow_url gains and loses a prefix", async () => {
    const handler = await startHandler();
    // This is the test's own handler, by an address that does not count as loopback.
    const prefix = `http://0.0.0.0:${handler.port}/hooks`;
    const { server, reloadWith } = await startOnVolume({ "leasehold.yaml": "" });
    const google = cloudTasks(server);
    const create = (url: string) => google.createTask({ parent: queuePath("default"), task: { httpRequest: { url } } });
    await expect(create(`${prefix}/a`)).rejects.toThrow("--allow-url");
    await reloadWith({ "leasehold.yaml": `allow_url: ${prefix}` });
    await create(`${prefix}/b`);
    expect((await handler.nth(1)).url).toBe("/hooks/b");
    await reloadWith({ "leasehold.yaml": "" });
    await expect(create(`${prefix}/c`)).rejects.toThrow("--allow-url");
  });
});

describe("the TLS files", () => {
  const TLS = "tls_cert: tls.crt\ntls_key: tls.key\n";
  const MUTUAL = `${TLS}tls_client_ca: ca.crt\n`;
  const filesOf = ({ ca, server }: ReturnType<typeof makeCertificates>): Files => ({
    "tls.crt": server.cert,
    "tls.key": server.key,
    "ca.crt": ca,
  });
  const fingerprintsOf = (cert: string) => Array(2).fill(new X509Certificate(cert).fingerprint256);

  /** Makes a new connection to a port. Gives the server's certificate if the server then speaks to this client. */
  async function visit(address: string, options: ConnectionOptions) {
    const ALPNProtocols = ["h2", "http/1.1"];
    const socket = connect({ host: "127.0.0.1", port: portOf(address), ALPNProtocols, ...options });
    const seen: { fingerprint?: string; session?: Buffer } = {};
    socket.on("session", (session) => Object.assign(seen, { session }));
    try {
      await once(socket, "secureConnect");
      const { fingerprint256 = "resumed" } = socket.getPeerCertificate();
      if (socket.alpnProtocol !== "h2") socket.write("GET /healthz HTTP/1.0\r\n\r\n");
      socket.once("data", () => Object.assign(seen, { fingerprint: fingerprint256 }));
      await Promise.race([once(socket, "data"), once(socket, "close")]);
    } catch {
      // The handshake was refused.
    }
    socket.destroy();
    return seen;
  }

  async function served({ address, httpUrl }: Server, options: ConnectionOptions) {
    return Promise.all([address, httpUrl].map(async (port) => (await visit(port, options)).fingerprint));
  }

  test("both ports take a new certificate and client authority, and open connections go on", async () => {
    const [old, renewed] = [makeCertificates(), makeCertificates()];
    const { server, reloadWith } = await startOnVolume({ "leasehold.yaml": MUTUAL, ...filesOf(old) });
    const oldClient = { ca: old.ca + renewed.ca, ...old.client };
    const connected = clientOf(server.address, { tls: { ca: old.ca, ...old.client } });
    await connected.listQueues();
    const ports = [server.address, server.httpUrl];
    const sessions = await Promise.all(ports.map(async (port) => (await visit(port, oldClient)).session));
    expect(sessions).toEqual([expect.any(Buffer), expect.any(Buffer)]);

    await reloadWith(filesOf(renewed));
    expect(await served(server, { ca: renewed.ca, ...renewed.client })).toEqual(fingerprintsOf(renewed.server.cert));
    expect(await served(server, { ca: renewed.ca })).toEqual([undefined, undefined]);
    for (const [index, port] of ports.entries()) {
      expect((await visit(port, { ...oldClient, session: sessions[index] })).fingerprint).toBeUndefined();
    }
    expect(await connected.listQueues()).toHaveLength(1);
  });

  test("bad files leave the running certificate, say why, and do not hold up the other steps", async () => {
    const [old, other] = [makeCertificates(), makeCertificates()];
    const expired = old.expired();
    const { server, reloadWith } = await startOnVolume({ "leasehold.yaml": MUTUAL, ...filesOf(old) });
    const tls = { ca: old.ca, ...old.client };
    const cases: [Files, RegExp][] = [
      [{ "tls.crt": other.server.cert }, /tls\.key is not the key of/],
      [{ "tls.crt": "" }, /tls\.crt is not a certificate in PEM/],
      [{ "tls.crt": old.server.cert + old.ca.slice(0, 200) }, /tls\.crt is not a certificate in PEM/],
      [{ "ca.crt": other.ca + old.ca.slice(0, 200) }, /ca\.crt is not a certificate in PEM/],
      [{ "tls.crt": expired.cert, "tls.key": expired.key }, /tls\.crt expired at 2/],
    ];
    for (const [index, [files, cause]] of cases.entries()) {
      const reload = reloadWith({ ...filesOf(old), ...files, "queue.yaml": `queue: [{name: q${index}, mode: pull}]` });
      await expect(reload).rejects.toThrow(new RegExp(`${cause.source}.*\nthe running TLS certificates stay$`));
      expect(await served(server, tls)).toEqual(fingerprintsOf(old.server.cert));
    }
    expect(await clientOf(server.address, { tls }).listQueues()).toHaveLength(1 + cases.length);
  });

  test("a certificate is renewed although other files are bad, and from a path that has changed", async () => {
    const [old, second, third] = [makeCertificates(), makeCertificates(), makeCertificates()];
    const { server, reloadWith } = await startOnVolume({ "leasehold.yaml": TLS, ...filesOf(old) });
    await expect(reloadWith({ "leasehold.yaml": "prot: 1", ...filesOf(second) })).rejects.toThrow("prot");
    expect(await served(server, { ca: second.ca })).toEqual(fingerprintsOf(second.server.cert));

    const { cert, key } = third.files.server;
    await reloadWith({ "leasehold.yaml": `tls_cert: ${cert}\ntls_key: ${key}` });
    expect(await served(server, { ca: third.ca })).toEqual(fingerprintsOf(third.server.cert));
  });

  test("client certificates stay required until a restart, although their setting has gone", async () => {
    const made = makeCertificates();
    const { server, reloadWith, warnings } = await startOnVolume({ "leasehold.yaml": MUTUAL, ...filesOf(made) });
    await reloadWith({ "leasehold.yaml": TLS });
    expect(warnings()).toContain("tls_client_ca has changed, but that needs a restart");
    expect(await served(server, { ca: made.ca })).toEqual([undefined, undefined]);
    expect(await served(server, { ca: made.ca, ...made.client })).toEqual(fingerprintsOf(made.server.cert));
  });

  test("a server that starts with an expired certificate says so", async () => {
    const { cert, key } = makeCertificates().expired();
    const { warnings } = await startOnVolume({ "leasehold.yaml": TLS, "tls.crt": cert, "tls.key": key });
    expect(warnings()).toContain("tls.crt expired at");
  });
});
