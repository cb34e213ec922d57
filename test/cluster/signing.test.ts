import { expect, test } from "vitest";
import { startCluster } from "./cluster.js";

test("servers that all need a key at once agree on one key and one issuer", async () => {
  const { all } = await startCluster();
  const fromAll = (file: string) =>
    Promise.all(all.map(async ({ httpUrl }) => (await fetch(`${httpUrl}/.well-known/${file}`)).json()));

  const [first, ...others] = await fromAll("jwks.json");
  const text = expect.any(String);
  expect(first).toEqual({ keys: [{ kty: "RSA", alg: "RS256", use: "sig", kid: text, n: text, e: text }] });
  expect(others).toEqual([first, first]);
  expect(new Set((await fromAll("openid-configuration")).map(({ issuer }) => issuer)).size).toBe(1);
});
