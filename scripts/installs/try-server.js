// Runs an installed `leasehold serve`, and uses each of its APIs once.
import assert from "node:assert/strict";
import { execFile, spawn } from "node:child_process";
import { once } from "node:events";
import { writeFileSync } from "node:fs";
import { createServer } from "node:http";
import { createRequire } from "node:module";
import { join } from "node:path";
import { text } from "node:stream/consumers";
import { promisify } from "node:util";
import { credentials } from "@grpc/grpc-js";

// Left alone, Google's libraries look for credentials, and ask the cloud's metadata address for them.
process.env.METADATA_SERVER_DETECTION = "none";
const { CloudTasksClient } = await import("@google-cloud/tasks");
const { PassThroughClient } = await import("google-auth-library");

const QUEUES = "queue:\n- { name: pulled, mode: pull }\n- { name: pushed, rate: 10/s }\n";
const PATIENCE_MS = 60_000;

/** `home` is the installed package's folder, and `folder` is where the server runs. */
export async function tryServer({ bin, home, folder }) {
  const signal = AbortSignal.timeout(PATIENCE_MS);
  const app = createServer(async (request, response) => {
    app.emit("task", `${request.url} ${await text(request)}`);
    response.end();
  });
  await once(app.listen(0, "127.0.0.1"), "listening");
  const appUrl = `http://127.0.0.1:${app.address().port}`;
  const delivers = async (expected, enqueue) => {
    const [[delivered]] = await Promise.all([once(app, "task", { signal }), enqueue()]);
    assert.equal(delivered, expected);
  };

  writeFileSync(join(folder, "queue.yaml"), QUEUES);
  const flags = ["--port", "0", "--http-port", "0", "--service", `default=${appUrl}`];
  const server = spawn(bin, ["serve", ...flags], { cwd: folder, timeout: PATIENCE_MS, killSignal: "SIGKILL" });
  const exited = once(server, "exit");
  try {
    const { address, httpUrl } = await readiness(server);
    await tryOwnClient(home, address, delivers);
    await tryCloudTasks(address, appUrl, delivers);
    await tryConsole(httpUrl);
    await tryCommands(bin, address);
  } finally {
    server.kill("SIGTERM");
    await exited;
    app.close();
  }
  assert.equal(server.exitCode, 0);
}

function readiness(server) {
  return new Promise((resolve, reject) => {
    let output = "";
    const read = (chunk) => {
      output += chunk;
      const [, address, httpUrl] = /gRPC on (\S+) and HTTP on (\S+)\n/.exec(output) ?? [];
      if (address) resolve({ address, httpUrl });
    };
    for (const stream of [server.stdout, server.stderr]) stream.on("data", read);
    server.on("close", () => reject(new Error(`the server did not start:\n${output}`)));
  });
}

async function tryOwnClient(home, address, delivers) {
  const { Leasehold } = createRequire(join(home, "package.json"))("leasehold/client");
  const client = new Leasehold({ address });
  try {
    const pulled = client.queue("pulled");
    await pulled.enqueue({ payload: "pull" });
    const [task] = await pulled.leaseTasks();
    assert.equal(task.text(), "pull");
    await pulled.deleteTask(task);
    await delivers("/own push", () => client.queue("pushed").enqueue({ url: "/own", payload: "push" }));
  } finally {
    await client.close();
  }
}

/** A command that calls a server loads other files of the package than `serve` does, and `work` starts one of them. */
async function tryCommands(bin, address) {
  const options = { env: { ...process.env, LEASEHOLD_ADDRESS: address }, timeout: PATIENCE_MS };
  const leasehold = (...args) => promisify(execFile)(bin, args, options);
  await leasehold("tasks", "add", "pulled", "echo", "--name", "by-command", "--keep", "60");
  const worker = leasehold("work", "pulled", "--", "cat");
  try {
    assert.equal((await leasehold("tasks", "wait", "pulled", "by-command")).stdout.trim(), "echo");
  } finally {
    worker.child.kill("SIGTERM");
  }
  assert.doesNotMatch((await worker).stderr, /Error/);
}

async function tryCloudTasks(address, appUrl, delivers) {
  const google = new CloudTasksClient({
    apiEndpoint: "127.0.0.1",
    port: Number(address.split(":")[1]),
    sslCreds: credentials.createInsecure(),
    authClient: new PassThroughClient(),
    projectId: "demo",
  });
  const parent = google.queuePath("demo", "here", "pushed");
  const task = { httpRequest: { url: `${appUrl}/google`, body: Buffer.from("cloud") } };
  await delivers("/google cloud", () => google.createTask({ parent, task })).finally(() => google.close());
}

async function tryConsole(httpUrl) {
  const get = async (path) => {
    const response = await fetch(new URL(path, httpUrl));
    assert.equal(response.status, 200, path);
    return response.text();
  };
  const files = [...(await get("/")).matchAll(/(?:src|href)="([^"]+)"/g)].map(([, path]) => path);
  assert(files.some((path) => path.endsWith(".js")));
  for (const path of files) assert.notEqual(await get(path), "");
  assert.match(await get("/metrics"), /leasehold_tasks_completed_total\{queue="pulled"\} 1/);
}
