// Push requests through tinyproxy. The apps are called at 0.0.0.0, which leads to this machine but is not loopback.

import { spawnSync } from "node:child_process";
import { once } from "node:events";
import { writeFileSync } from "node:fs";
import { createServer as createHttpsServer } from "node:https";
import { type AddressInfo, createServer } from "node:net";
import { join } from "node:path";
import { describe, expect, onTestFinished, test } from "vitest";
import { HttpMethod } from "../../gen/leasehold/v1/task_pb.js";
import { as, PRINCIPALS } from "../access/cast.js";
import { makeCertificates } from "../support/certificates.js";
import { queuePath, rest, taskPath } from "../support/cloud-tasks.js";
import { startHandler } from "../support/handler.js";
import { scratchDirectory, spawnProgram, spawnServe, startServerProcess } from "../support/process.js";
import { pushQueues, QUEUE, type Spec, startPush } from "../support/push.js";
import { bytes, verdict } from "../support/rpc.js";

const PASSWORD = "se-cret";

async function startProxy() {
  const probe = createServer();
  await once(probe.listen(0, "127.0.0.1"), "listening");
  const { port } = probe.address() as AddressInfo;
  await once(probe.close(), "close");
  const cwd = scratchDirectory();
  writeFileSync(join(cwd, "conf"), `Listen 127.0.0.1\nPort ${port}\nLogLevel Info\nBasicAuth ada ${PASSWORD}\n`);
  const proxy = spawnProgram(["tinyproxy", "-d", "-c", "conf"], { cwd });
  await proxy.printed("stdout", /Accepting connections/);
  return { url: (password: string) => `http://ada:${password}@localhost:${port}`, ...proxy };
}

async function start(password: string) {
  const [proxy, handler, cwd] = [await startProxy(), await startHandler(), scratchDirectory()];
  const certificates = makeCertificates("IP:0.0.0.0");
  const app = createHttpsServer(certificates.server, ({ headers }, response) =>
    response.writeHead("proxy-authorization" in headers ? 500 : 200).end(),
  );
  await once(app.listen(0, "127.0.0.1"), "listening");
  onTestFinished(() => void app.close());
  const tlsPort = (app.address() as AddressInfo).port;
  const [http, https] = [`http://0.0.0.0:${handler.port}`, `https://0.0.0.0:${tlsPort}`];
  const configure = (given: string) => {
    const settings = { push_proxy: proxy.url(given), allow_url: [http, https], app_domain: http };
    writeFileSync(join(cwd, "leasehold.yaml"), JSON.stringify(settings));
  };
  configure(password);
  writeFileSync(join(cwd, "queue.yaml"), pushQueues({ [QUEUE]: { retry_parameters: { min_backoff_seconds: 3600 } } }));
  const server = await startServerProcess([], { cwd, env: { NODE_EXTRA_CA_CERTS: certificates.files.ca } });

  /** Gives the outcome of the task's first attempt, or "delivered". */
  async function send(task: Spec): Promise<string> {
    return outcomeOf((await server.tasks.enqueueTask({ queue: QUEUE, task })).name);
  }

  async function outcomeOf(name: string): Promise<string> {
    for (;;) {
      const found = server.tasks.getTask({ queue: QUEUE, name });
      if ((await verdict(found)) === "UNKNOWN_TASK") return "delivered";
      const attempt = (await found).task?.lastAttempt;
      if (attempt) return attempt.outcome;
    }
  }
  return { proxy, handler, server, http, https, tlsPort, send, outcomeOf, configure };
}

/** Only a task from Cloud Tasks follows redirects. */
function createTask(server: Parameters<typeof rest>[0], queue: string, name: string, url: string, headers = {}) {
  const task = { name: taskPath(queue, name), httpRequest: { url, body: btoa("whole") } };
  return rest(server, "POST", `/v2/${queuePath(queue)}/tasks`, { task }, headers);
}

describe.skipIf(spawnSync("tinyproxy", ["-v"]).status !== 0)("with push_proxy", () => {
  test("http and https go through the proxy, and loopback does not", async () => {
    const { proxy, handler, http, https, tlsPort, send } = await start("se%2Dcret");
    const headers = { "Proxy-Authorization": "Basic other" };
    for (let round = 0; round < 3; round++) {
      expect(await send({ httpUrl: `${http}/a?b=c`, payload: bytes("whole"), headers })).toBe("delivered");
      expect(await send({ httpUrl: `${https}/a`, payload: bytes("whole") })).toBe("delivered");
    }
    const forwarded = await handler.nth(1);
    expect([forwarded.url, String(forwarded.body)]).toEqual(["/a?b=c", "whole"]);
    expect(forwarded.headers.via).toContain("tinyproxy");
    expect(forwarded.headers).not.toHaveProperty("proxy-authorization");
    await proxy.printed("stdout", new RegExp(`CONNECT 0.0.0.0:${tlsPort} `));

    await send({ httpUrl: http, method: HttpMethod.GET });
    expect((await handler.nth(4)).headers["cache-control"]).toBe("no-cache");
    await send({ target: "worker" });
    expect((await handler.nth(5)).headers.host).toBe(`worker-dot-0.0.0.0:${handler.port}`);
    await proxy.printed("stdout", new RegExp(`CONNECT 0.0.0.0:${handler.port} `));
    await send({ httpUrl: handler.url });
    expect((await handler.nth(6)).headers).not.toHaveProperty("via");

    expect(await send({ httpUrl: `https://localhost:${tlsPort}` })).toMatch(/does not match certificate's altnames/);
    expect(await verdict(send({ httpUrl: `http://0.0.0.0:${tlsPort}` }))).toBe("INVALID_URL");
  });

  test("redirects go through the proxy, without its password, and never on to loopback", async () => {
    const { handler, server, http, https, outcomeOf } = await start(PASSWORD);
    const locations: Record<string, string> = { "/a": "/b", "/b": `${https}/c`, "/inward": handler.url };
    handler.behaviour = ({ url, respond }) => respond(307, { Location: locations[url] });
    await createTask(server, QUEUE, "onward", `${http}/a`);
    expect(await outcomeOf("onward")).toBe("delivered");
    const { url, body, headers } = await handler.nth(2);
    expect([url, String(body), headers.via]).toEqual(["/b", "whole", expect.stringContaining("tinyproxy")]);
    expect(headers).not.toHaveProperty("proxy-authorization");
    await createTask(server, QUEUE, "inward", `${http}/inward`);
    expect(await outcomeOf("inward")).toMatch(/from another host to loopback$/);
  });

  test("a protected service is reached only by its writers, also by way of a redirect", async () => {
    const [proxy, billing] = [await startProxy(), await startHandler()];
    const billingUrl = `http://0.0.0.0:${billing.port}`;
    const front = await startHandler(({ respond }) => respond(307, { Location: `${billingUrl}/charge` }));
    const frontUrl = `http://0.0.0.0:${front.port}`;
    const { server } = await startPush({
      server: () => ({
        principals: PRINCIPALS,
        queues: pushQueues({
          default: {},
          billing: { target: "billing", acl: [{ writer_email: "writer@example.com" }] },
        }),
        services: { billing: billingUrl },
        allowUrls: [billingUrl, frontUrl],
        pushProxy: proxy.url(PASSWORD),
      }),
    });
    const send = (sender: string, task: Spec) => as(sender, server).tasks.enqueueTask({ queue: "default", task });
    expect(await verdict(send("other", { target: "billing" }))).toBe("PERMISSION_DENIED");
    expect(await verdict(send("other", { httpUrl: billingUrl }))).toBe("PERMISSION_DENIED");
    const name = "refused";
    await createTask(server, "default", name, frontUrl, { authorization: "Bearer other-secret" });
    const outcome = async () => (await server.tasks.getTask({ queue: "default", name })).task?.lastAttempt?.outcome;
    await expect.poll(outcome).toMatch(/only the writers of its queues may send to the service billing/);
    expect(billing.deliveries).toEqual([]);
    await createTask(server, "default", "allowed", frontUrl, { authorization: "Bearer writer-secret" });
    expect((await billing.nth(1)).headers.via).toContain("tinyproxy");
  });

  test("a wrong password fails the attempts until a reload mends it, and is never shown", async () => {
    const { handler, server, http, https, send, configure } = await start("wr-ong");
    expect(await send({ httpUrl: http })).toMatch(/^HTTP 40[17]/);
    expect(await send({ httpUrl: https })).toMatch(/^push_proxy refused a tunnel to 0.0.0.0:\d+ with HTTP 40[17]$/);
    expect(handler.deliveries).toEqual([]);

    configure(PASSWORD);
    server.signal("SIGHUP");
    await server.printed("stderr", /the setting push_proxy was reloaded/);
    expect([await send({ httpUrl: http }), await send({ httpUrl: https })]).toEqual(["delivered", "delivered"]);
    expect(JSON.stringify(await server.stop())).not.toMatch(/wr-ong|se-cret/);
  });
});

test.each(["ada:se-cret@localhost:1", "socks5://ada:se-cret@localhost:1", "http://ada:se-cret%@localhost:1"])(
  "push_proxy %s is refused without its password",
  async (url) => {
    const { stderr } = await spawnServe([], { env: { LEASEHOLD_PUSH_PROXY: url } }).exited;
    expect(stderr).toContain("LEASEHOLD_PUSH_PROXY must be an http:// URL");
    expect(stderr).not.toContain(PASSWORD);
  },
);
