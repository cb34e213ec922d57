// `npm run demo`: one pull task and one push task, each in trouble, on a real server.
import { once } from "node:events";
import { createServer } from "node:http";
import { fileURLToPath } from "node:url";
import { startServer } from "leasehold";
import { Leasehold } from "leasehold/client";
import { showLeaseExpiry } from "./pull.js";
import { showBackoff } from "./push.js";

const app = createServer().listen(0, "127.0.0.1");
await once(app, "listening");
const server = await startServer({
  queues: fileURLToPath(new URL("queue.yaml", import.meta.url)),
  services: { mailer: `http://127.0.0.1:${app.address().port}` },
  store: ":memory:",
  port: 0,
  httpPort: 0,
  logLevel: "error",
});
const client = new Leasehold({ address: server.address });

try {
  console.log(`Leasehold is running on ${server.address}, with the queues of examples/demo/queue.yaml.`);
  await showLeaseExpiry(client);
  await showBackoff(client, app);
  console.log('\nNext: "npm start" serves queues of your own, and docs/tutorial.md goes on from there.');
} finally {
  await client.close();
  await server.stop();
  app.close();
}
