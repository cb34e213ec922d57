import { mkdtempSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { expect, it, onTestFinished } from "vitest";
import { settingsOf } from "../../src/config/options.js";
import { launch } from "../../src/embedding/launch.js";
import { startHandler } from "../support/handler.js";
import { connect } from "../support/rpc.js";

it("serves an app's folder, says what it lacks, and reloads all of it or none", async () => {
  const app = mkdtempSync(join(tmpdir(), "leasehold-app-"));
  const write = (name, text) => writeFileSync(join(app, name), text);
  const sendTo = (service) => write("dispatch.yml", `dispatch: [{url: "*/work", service: ${service}}]`);
  write("queue.yaml", "queue: [{name: mail, rate: 1/s, target: mailer}]");
  write("cron.yaml", "cron: [{url: /tidy, schedule: every 5 hours, target: janitor}]");
  sendTo("a");

  const handler = await startHandler();
  const services = { a: `${handler.url}/a`, b: `${handler.url}/b`, default: handler.url };
  const lines: string[] = [];
  const note = (_, message) => void lines.push(message);
  const settings = await settingsOf({ app, services, store: ":memory:", port: 0, httpPort: 0 });
  const server = await launch(settings, { debug: note, info: note, warn: note, error: note });
  const { tasks, queues, close } = connect(server.address);
  onTestFinished(async () => {
    await server.stop().finally(close);
    rmSync(app, { recursive: true });
  });
  expect(lines).toContain(`the dispatch file is ${join(app, "dispatch.yml")}`);
  expect(lines.flatMap((line) => /^target (\S+) has no address/.exec(line)?.[1] ?? [])).toEqual(["janitor", "mailer"]);

  async function running() {
    const delivery = handler.nth(handler.deliveries.length + 1);
    await tasks.enqueueTask({ queue: "default", task: { url: "/work" } });
    return [(await delivery).url, (await queues.listQueues({})).queues.length];
  }

  sendTo("b");
  write("queue.yaml", "queue: [{name: mail, rate: 1/s}, {name: more, mode: pull}]");
  write("cron.yaml", "cron: [{url: /tidy, schedule: sometimes}]");
  await expect(server.reload()).rejects.toThrow("cron.yaml:1:");
  expect(await running()).toEqual(["/a/work", 2]);

  write("cron.yaml", "cron:");
  await server.reload();
  expect(await running()).toEqual(["/b/work", 3]);
});
