import { once } from "node:events";
import { get as httpsGet } from "node:https";
import { text } from "node:stream/consumers";
import { expect, test } from "vitest";
import { makeCertificates } from "../support/certificates.js";
import { startTestServer } from "../support/server.js";
import { call, get, openCall } from "./http.js";

const GUARDED = {
  principals: [
    { email: "ops@example.com", token: "ops-token", admin: true },
    { email: "worker@example.com", token: "worker-token" },
  ],
  queues: `
queue:
- { name: thumbnails, mode: pull, acl: [{ user_email: worker@example.com }] }
- { name: payroll, mode: pull, acl: [{ user_email: clerk@example.com }] }
`,
};
const AS_WORKER = { authorization: "Bearer worker-token" };

test("a call with no token is refused before its body comes, and one with no right after", async () => {
  const server = await startTestServer(GUARDED);
  const { outgoing, response } = openCall(server, "TaskService/EnqueueTask", { "content-length": 1000 });
  outgoing.flushHeaders();
  expect(await response).toMatchObject({
    status: 401,
    headers: { "www-authenticate": "Bearer" },
    json: { code: "unauthenticated" },
  });
  outgoing.destroy();
  const denied = await call(server, "QueueService/GetQueue", { name: "payroll" }, AS_WORKER);
  expect(denied).toMatchObject({ status: 403, json: { code: "permission_denied" } });
  expect((await get(server, "/readyz")).status).toBe(200);
});

test("a server with tokens goes by any name, but serves no other site's page", async () => {
  const server = await startTestServer(GUARDED);
  const from = (origin: string) =>
    call(server, "QueueService/ListQueues", {}, { ...AS_WORKER, host: "tasks.example", origin });
  expect((await from("https://tasks.example")).status).toBe(200);
  expect((await from("https://other.example")).status).toBe(403);
});

test("metrics need a token, and show only its queues", async () => {
  const server = await startTestServer(GUARDED);
  expect((await get(server, "/metrics")).status).toBe(401);
  const { body } = await get(server, "/metrics", AS_WORKER);
  expect(body).toContain('queue="thumbnails"');
  expect(body).not.toContain("payroll");
  expect((await get(server, "/metrics", { authorization: "Bearer ops-token" })).body).toContain('queue="payroll"');
});

test("with a client authority, the HTTP port takes only the certificates that it signed", async () => {
  const { ca, server: identity, client } = makeCertificates();
  const server = await startTestServer({ tls: { ...identity, clientCa: ca, ca, client } });
  const discover = async (certificate: object) => {
    const url = `${server.httpUrl}/.well-known/openid-configuration`;
    const [response] = await once(httpsGet(url, { ca, agent: false, ...certificate }), "response");
    return JSON.parse(await text(response));
  };
  expect(await discover(client)).toMatchObject({ jwks_uri: `${server.httpUrl}/.well-known/jwks.json` });
  await expect(discover({})).rejects.toThrow();
  await expect(discover(makeCertificates().client)).rejects.toThrow();
});
