import type { ChildProcess } from "node:child_process";
import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { connect } from "amqplib";
import { end, outputOf, run, scratchFolder } from "../../test/support/children.js";
import { freePort } from "../../test/support/postgres-instance.js";
import type { System } from "./system.js";

const QUEUE = "jobs";
const LOOPBACK = "127.0.0.1";
const LEAST_PREFETCH = 250;

/** Erlang would start an `epmd` that listens on every address and outlives the server, so it gets one of ours. */
async function startServer(port: number): Promise<ChildProcess[]> {
  const folder = scratchFolder();
  const epmdPort = await freePort();
  const epmd = run("epmd", ["-address", LOOPBACK, "-port", String(epmdPort)], folder);
  const settings = [`listeners.tcp.1 = ${LOOPBACK}:${port}`, `distribution.listener.interface = ${LOOPBACK}`];
  writeFileSync(join(folder, "rabbitmq.conf"), `${settings.join("\n")}\n`);
  const variables = {
    HOME: folder,
    ERL_EPMD_ADDRESS: LOOPBACK,
    ERL_EPMD_PORT: epmdPort,
    RABBITMQ_SERVER_ADDITIONAL_ERL_ARGS: "-start_epmd false -kernel inet_dist_use_interface {127,0,0,1}",
    RABBITMQ_NODENAME: "bench@localhost",
    RABBITMQ_DIST_PORT: await freePort(),
    RABBITMQ_CONFIG_FILE: join(folder, "rabbitmq.conf"),
    RABBITMQ_ENABLED_PLUGINS_FILE: join(folder, "plugins"),
    RABBITMQ_MNESIA_BASE: folder,
    RABBITMQ_LOG_BASE: folder,
    // The start script then replaces itself with the server, so that ending this process ends the server.
    RUNNING_UNDER_SYSTEMD: true,
  };
  const assignments = Object.entries(variables).map(([name, value]) => `${name}=${value}`);
  const server = run("env", [...assignments, "rabbitmq-server"], folder);
  await outputOf(server, /completed with/);
  return [server, epmd];
}

export const rabbitmq: System = {
  name: "RabbitMQ",
  needs: "rabbitmq-server",
  async start() {
    const port = await freePort();
    const processes = await startServer(port);
    const connection = await connect({ hostname: LOOPBACK, port }, { noDelay: true });
    const publisher = await connection.createConfirmChannel();
    await publisher.assertQueue(QUEUE, { durable: true, arguments: { "x-queue-type": "quorum" } });
    const publish = (payload: string): Promise<void> =>
      new Promise((resolve, reject) => {
        publisher.sendToQueue(QUEUE, Buffer.from(payload), { persistent: true }, (error) =>
          error ? reject(error) : resolve(),
        );
      });
    return {
      enqueue: (payloads) => Promise.all(payloads.map(publish)),
      async drain({ callers, batch }, tally) {
        const consumer = await connection.createChannel();
        await consumer.prefetch(Math.max(LEAST_PREFETCH, 2 * callers * batch));
        const { consumerTag } = await consumer.consume(QUEUE, (message) => {
          if (message === null) return;
          tally.receive(message.content.toString());
          // One acknowledgement covers a whole batch.
          if (tally.received % batch === 0) consumer.ack(message, batch > 1);
        });
        await tally.complete;
        // Acknowledgements get no response. The cancel follows them through the queue's log, and does get one.
        await consumer.cancel(consumerTag);
        const finishedAt = performance.now();
        await consumer.close();
        return finishedAt;
      },
      remaining: async () => (await publisher.checkQueue(QUEUE)).messageCount,
      async stop() {
        await connection.close();
        for (const each of processes) await end(each);
      },
    };
  },
};
