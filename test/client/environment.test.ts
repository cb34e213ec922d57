import { copyFileSync, writeFileSync } from "node:fs";
import { expect, onTestFinished, test } from "vitest";
import { clientOptions } from "../../src/cli/remote/connect.js";
import { type ClientOptions, Leasehold } from "../../src/client/index.js";
import { UsageError } from "../../src/core/errors.js";
import { digestOf } from "../../src/core/queues/principal.js";
import { makeCertificates } from "../support/certificates.js";
import { connectionFailure, errorOf } from "../support/client.js";
import { portOf, startEmbedded } from "../support/embedded.js";
import { setVariables } from "../support/environment.js";

const principals = [{ email: "ann@example.com", tokenSha256: digestOf("secret").toString("hex") }];

function newClient(options?: ClientOptions): Leasehold {
  const client = new Leasehold(options);
  onTestFinished(() => client.close());
  return client;
}

function mutualTls() {
  const { ca, files } = makeCertificates();
  const settings = { tlsCert: files.server.cert, tlsKey: files.server.key, tlsClientCa: files.ca };
  const { cert, key } = files.client;
  return {
    ca,
    settings,
    variables: { LEASEHOLD_CA: files.ca, LEASEHOLD_CLIENT_CERT: cert, LEASEHOLD_CLIENT_KEY: key },
  };
}

test("a client with no address takes its token and its certificates from the variables", async () => {
  const { settings, variables } = mutualTls();
  const server = await startEmbedded({ ...settings, principals });
  setVariables({ ...variables, LEASEHOLD_ADDRESS: server.address, LEASEHOLD_TOKEN: "secret\n" });
  expect(await newClient().listQueues()).toHaveLength(1);
  expect(await newClient({ tls: true }).listQueues()).toHaveLength(1);
});

test("a client that is given an address reads none of the variables", async () => {
  const { address } = await startEmbedded({ principals });
  setVariables({ LEASEHOLD_ADDRESS: address, LEASEHOLD_TOKEN: "secret", LEASEHOLD_TLS: "true", LEASEHOLD_CA: "none" });
  expect((await errorOf(newClient({ address }).listQueues())).message).toContain("this server needs a token");
});

test("an option beats its variable", async () => {
  const { ca, settings, variables } = mutualTls();
  const [secure, plain] = await Promise.all([startEmbedded(settings), startEmbedded({ principals })]);
  setVariables({ ...variables, LEASEHOLD_ADDRESS: secure.address, LEASEHOLD_CA: "absent", LEASEHOLD_TOKEN: "wrong" });
  expect(await newClient({ tls: { ca } }).listQueues()).toHaveLength(1);
  setVariables({ LEASEHOLD_ADDRESS: plain.address });
  expect(await newClient({ tls: false, token: "secret" }).listQueues()).toHaveLength(1);
});

test("LEASEHOLD_TLS turns TLS on, and a blank variable is unset", async () => {
  const [plain, secure] = await Promise.all([startEmbedded(), startEmbedded(mutualTls().settings)]);
  setVariables({ LEASEHOLD_ADDRESS: plain.address, LEASEHOLD_TLS: "", LEASEHOLD_CA: " ", LEASEHOLD_TOKEN: "" });
  expect(await newClient().listQueues()).toHaveLength(1);
  setVariables({ LEASEHOLD_ADDRESS: secure.address, LEASEHOLD_TLS: "True\n" });
  await connectionFailure(newClient(), "certificate");
  expect(await clientOptions({}, { LEASEHOLD_ADDRESS: " ", LEASEHOLD_TLS: "True\n" })).toEqual({
    address: ["127.0.0.1:8123"],
    tls: true,
  });
});

test("a new connection uses the renewed files, or the previous ones while they cannot be used", async () => {
  const [old, renewed] = [mutualTls(), mutualTls()];
  let server = await startEmbedded(old.settings);
  setVariables({ ...old.variables, LEASEHOLD_ADDRESS: server.address });
  const client = newClient();
  writeFileSync(old.variables.LEASEHOLD_CLIENT_KEY, "half-written");
  expect(await client.listQueues()).toHaveLength(1);

  await server.stop();
  server = await startEmbedded({ ...renewed.settings, port: portOf(server.address) });
  for (const [name, path] of Object.entries(renewed.variables)) copyFileSync(path, process.env[name] as string);
  expect(await client.listQueues()).toHaveLength(1);
});

test.each([
  [{ LEASEHOLD_TLS: "1" }, 'LEASEHOLD_TLS must be true or false, not "1"'],
  [{ LEASEHOLD_TOKEN: "hush hush" }, "LEASEHOLD_TOKEN must be printable ASCII with no spaces"],
  [{ LEASEHOLD_CLIENT_KEY: "-----BEGIN KEY-----\nhush" }, "LEASEHOLD_CLIENT_KEY must be the path of a file"],
  [{ LEASEHOLD_CLIENT_CERT: "package.json" }, "a client certificate needs"],
])("the client and the command line both refuse %j, and show no secret", async (variables, cause) => {
  setVariables(variables);
  const fromClient = await errorOf((async () => newClient())());
  const fromCommand = await clientOptions({}, variables).catch((error) => error);
  expect(fromCommand).toBeInstanceOf(UsageError);
  for (const { message } of [fromClient, fromCommand]) {
    expect(message).toContain(cause);
    expect(message).not.toContain("hush");
  }
});

test.each([
  [{ LEASEHOLD_CA: "absent.pem" }, /LEASEHOLD_CA cannot be read: ENOENT.*absent\.pem/],
  [{ LEASEHOLD_CLIENT_CERT: "package.json", LEASEHOLD_CLIENT_KEY: "package.json" }, /CLIENT_KEY cannot be used/],
])("a client refuses the files of %j, naming the variable", (variables, message) => {
  setVariables(variables);
  expect(() => new Leasehold()).toThrow(message);
});
