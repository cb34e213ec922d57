import { spawn } from "node:child_process";
import { once } from "node:events";
import { createServer } from "node:https";
import type { AddressInfo } from "node:net";
import { createInterface } from "node:readline";
import { setTimeout as sleep } from "node:timers/promises";
import type { TLSSocket } from "node:tls";
import { fileURLToPath } from "node:url";
import { describe, expect, onTestFinished, test } from "vitest";
import { HttpMethod } from "../../gen/leasehold/v1/task_pb.js";
import { MIB } from "../../src/core/limits.js";
import { SECOND } from "../../src/core/time.js";
import { makeCertificates } from "../support/certificates.js";
import { startHandler } from "../support/handler.js";
import { startNginx } from "../support/nginx.js";
import { NGINX } from "../support/nginx-command.js";
import { startServerProcess } from "../support/process.js";
import { type PushRig, QUEUE, startPush } from "../support/push.js";

const WSGI_APP = fileURLToPath(new URL("../support/wsgi-app.py", import.meta.url));
const payload = new Uint8Array(MIB);

/** Returns the app's URL, and the lines that its handlers print. */
async function startWsgiApp(): Promise<{ url: string; lines: string[] }> {
  const child = spawn("python3", [WSGI_APP], { stdio: ["ignore", "pipe", "ignore"] });
  onTestFinished(async () => {
    if (child.kill("SIGKILL")) await once(child, "exit");
  });
  const output = createInterface(child.stdout);
  const [port] = await once(output, "line");
  const lines: string[] = [];
  output.on("line", (line) => lines.push(line));
  return { url: `http://127.0.0.1:${port}`, lines };
}

function pushTo(url: string): Promise<PushRig> {
  return startPush({ server: () => ({ services: { default: url } }) });
}

async function startNginxServer(directives: string): Promise<string> {
  return `http://${await startNginx((address) => `server { listen ${address}; ${directives} }`)}`;
}

describe("a WSGI app", () => {
  test("that prints its progress for 3 s does all its steps, once", async () => {
    const app = await startWsgiApp();
    const push = await pushTo(app.url);
    const { name } = await push.server.tasks.enqueueTask({ queue: QUEUE, task: { url: "/steps" } });
    await expect.poll(() => app.lines).toContain("step 1");
    await push.server.advance(3 * SECOND);
    await push.quiet();
    expect(await push.isStored(name)).toBe(false);
    await expect.poll(() => app.lines.at(-1)).toBe("step 8");
    expect(app.lines).toHaveLength(9);
  });

  test("that crashes before the end of its Content-Length has failed", async () => {
    const push = await pushTo((await startWsgiApp()).url);
    const { lastAttempt } = await push.task(await push.enqueue({ url: "/crash" }));
    expect(lastAttempt?.outcome).toContain("HTTP 200 had begun, but did not end");
  });

  test("is judged by its status if it leaves the payload unread, or sends a body for HEAD", async () => {
    const push = await pushTo((await startWsgiApp()).url);
    for (let round = 0; round < 10; round++) {
      expect(await push.isStored(await push.enqueue({ payload }))).toBe(false);
      expect(await push.isStored(await push.enqueue({ method: HttpMethod.HEAD }))).toBe(false);
      expect((await push.task(await push.enqueue({ url: "/refuse", payload }))).lastAttempt?.httpStatus).toBe(413);
    }
  });

  test("sees no header of a task as one of the server's", async () => {
    const app = await startWsgiApp();
    const push = await pushTo(app.url);
    const headers = { X_AppEngine_Cron: "true", X_AppEngine_TaskRetryCount: "9" };
    await fetch(`${app.url}/direct`, { headers });
    await push.enqueue({ url: "/task", headers });
    await expect.poll(() => app.lines).toEqual(["/direct cron=true retries=9", "/task cron=None retries=0"]);
  });
});

describe.skipIf(NGINX === undefined)("behind nginx", () => {
  test("no attempt is counted when an idle connection is closed just as a request is sent", async () => {
    const handler = await startHandler();
    const push = await pushTo(
      await startNginxServer(`keepalive_timeout 10ms; location / { proxy_pass ${handler.url}; }`),
    );
    const names: string[] = [];
    for (let index = 0; index < 300; index++) {
      names.push((await push.server.tasks.enqueueTask({ queue: QUEUE })).name);
      await sleep(6 + (index % 7));
    }
    await push.quiet();
    expect((await push.server.tasks.listTasks({ queue: QUEUE })).tasks).toEqual([]);
    expect(handler.names().sort()).toEqual(names.sort());
  });

  test("a payload that is too large for it fails with 413", async () => {
    const push = await pushTo(await startNginxServer("client_max_body_size 1k; lingering_close off; location / {}"));
    expect((await push.task(await push.enqueue({ payload }))).lastAttempt?.httpStatus).toBe(413);
  });

  test("an app that dies after its 200 has failed", async () => {
    const handler = await startHandler(({ response }) => response.write("step", () => response.destroy()));
    const proxy = await startNginxServer(`location / { proxy_http_version 1.1; proxy_pass ${handler.url}; }`);
    const push = await pushTo(proxy);
    expect((await push.task(await push.enqueue())).attempts).toBe(1);
  });

  test.each([
    ["once", ["/..%2fadmin", "/%2e%2e%2fadmin", "/a%2f..%2f..%2fadmin"]],
    ["twice", ["/..%252fadmin", "/%252e%252e/admin"]],
  ])("that decodes the path %s, a task stays under its service's prefix", async (times, urls) => {
    const inner = await startNginxServer("location /app/ { return 200 app; } location /admin { return 200 admin; }");
    const proxy = times === "once" ? inner : await startNginxServer(`location / { proxy_pass ${inner}$uri; }`);
    const push = await pushTo(`${proxy}/app`);
    for (const url of urls) {
      expect(await (await fetch(`${proxy}/app${url}`)).text(), `where ${url} would lead`).toBe("admin");
      expect(await push.verdictOn({ url })).toBe("INVALID_URL");
    }
    expect(await push.isStored(await push.enqueue({ url: "/a%2Fb" }))).toBe(false);
  });
});

describe("over TLS", () => {
  /** Starts an app that drops a connection when a second request comes on it. Returns its port and what it has seen. */
  async function startTlsApp(certificate: { cert: string; key: string }) {
    const seen: { serverName: unknown; retries: unknown; isResumed: boolean }[] = [];
    const used = new WeakSet<TLSSocket>();
    const app = createServer(certificate, ({ socket, headers }, response) => {
      const tlsSocket = socket as TLSSocket;
      if (used.has(tlsSocket)) return void socket.end();
      used.add(tlsSocket);
      seen.push({
        serverName: tlsSocket.servername,
        retries: headers["x-appengine-taskretrycount"],
        isResumed: tlsSocket.isSessionReused(),
      });
      response.end();
    });
    await once(app.listen(0, "127.0.0.1"), "listening");
    onTestFinished(() => app.close().closeAllConnections());
    return { port: (app.address() as AddressInfo).port, seen };
  }

  test("a request is sent again, uncounted, after a dropped connection, and the certificate is checked", async () => {
    const certificates = makeCertificates();
    const { port, seen } = await startTlsApp(certificates.server);
    const addresses = [`--service=default=https://127.0.0.1:${port}`, `--app-domain=https://localhost:${port}`];
    const { tasks } = await startServerProcess(addresses, { env: { NODE_EXTRA_CA_CERTS: certificates.files.ca } });
    const stored = async () => (await tasks.listTasks({ queue: "default" })).tasks;
    for (let round = 0; round < 2; round++) {
      await tasks.enqueueTask({});
      await expect.poll(stored).toEqual([]);
    }
    expect(seen).toEqual([false, true].map((isResumed) => ({ serverName: false, retries: "0", isResumed })));

    await tasks.enqueueTask({ task: { target: "mailer" } });
    await expect.poll(async () => (await stored())[0]?.lastAttempt?.outcome).toContain("mailer-dot-localhost");
    expect(seen).toHaveLength(2);
  });
});
