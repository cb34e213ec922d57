import { expect, test } from "vitest";
import { UrlGuard } from "../../src/core/push/url-guard.js";

// The guard only judges: nothing here opens a connection.

function verdicts(listenHost: string, prefixes: string[], urls: string[]) {
  const guard = new UrlGuard(
    listenHost,
    prefixes.map((prefix) => new URL(prefix)),
    () => true,
  );
  guard.reserve(8124);
  return urls.map((url) => guard.blockedReason(new URL(url))?.split(":")[0] ?? "allowed");
}

const LOOPBACK = ["localhost", "a.localhost", "127.0.0.1", "127.9.9.9", "0x7f.1", "[::1]", "[::ffff:127.0.0.1]"];
const atPort = (port: number, hosts = LOOPBACK) => hosts.map((host) => `http://${host}:${port}/`);
const all = (verdict: string, like: string[]) => like.map(() => verdict);

test.for(["127.0.0.1", "localhost", "::1"])("a server on %s allows loopback and nothing like it", (host) => {
  expect(verdicts(host, [], atPort(80))).toEqual(all("allowed", LOOPBACK));
  const others = ["0.0.0.0", "[::]", "localhost.example", "127.0.0.1.example", "notlocalhost"];
  expect(verdicts(host, [], atPort(80, others))).toEqual(all("is not allowed", others));
});

test.for(["0.0.0.0", "::", "192.0.2.1"])("a server on %s allows loopback only by a prefix", (host) => {
  expect(verdicts(host, [], atPort(80))).toEqual(all("is not allowed", LOOPBACK));
  expect(verdicts(host, ["http://localhost"], ["http://localhost/a"])).toEqual(["allowed"]);
});

test("the server's own port is refused under any of its names, even by a prefix, but another host's is not", () => {
  const own = atPort(8124, [...LOOPBACK, "0.0.0.0", "[::]", "localhost."]);
  expect(verdicts("127.0.0.1", own, own)).toEqual(all("is one of this server's own ports", own));
  expect(verdicts("127.0.0.1", ["http://app.example:8124"], ["http://app.example:8124/"])).toEqual(["allowed"]);
});

test("a prefix covers its own origin, by whole segments", () => {
  const prefixes = ["https://app.example/hooks"];
  const under = ["https://app.example/hooks", "HTTPS://APP.example:443/hooks/a", "https://app.example/hooks?a"];
  expect(verdicts("0.0.0.0", prefixes, under)).toEqual(all("allowed", under));
  const beside = [
    "https://app.example/hooks-admin",
    "https://app.example/?/hooks",
    "http://app.example/hooks",
    "https://app.example:444/hooks",
    "https://app.example.other.example/hooks",
  ];
  expect(verdicts("0.0.0.0", prefixes, beside)).toEqual(all("is not allowed", beside));
});
