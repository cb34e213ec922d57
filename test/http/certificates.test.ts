import { X509Certificate } from "node:crypto";
import { expect, test } from "vitest";
import { startTestServer } from "../support/server.js";
import { get } from "./http.js";

test("the signing key has a self-signed certificate, which a restart does not change", async () => {
  const server = await startTestServer();
  const { body } = await get(server, "/oauth2/v1/certs");
  const [{ kid, n }] = JSON.parse((await get(server, "/.well-known/jwks.json")).body).keys;
  const certificate = new X509Certificate(JSON.parse(body)[kid]);
  expect(certificate.publicKey.export({ format: "jwk" }).n).toBe(n);
  expect(certificate.verify(certificate.publicKey)).toBe(true);
  expect(certificate.validTo).toBe("Dec 31 23:59:59 9999 GMT");

  await server.restart();
  expect((await get(server, "/oauth2/v1/certs")).body).toBe(body);
});
