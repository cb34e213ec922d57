import { expect, test } from "vitest";
import { reconfigure, startOperated, storedNames } from "../cluster/operated.js";
import { clientOf } from "../support/client.js";
import { numbered, storedTags, tagsOf } from "../support/deployment.js";
import { startPrivatePostgres } from "../support/postgres.js";

test("a list of 30,000 tasks is stored in order, although the database is read-only for a moment", async () => {
  const { url } = await startPrivatePostgres();
  const server = await startOperated(url);
  const jobs = clientOf(server.address).queue("jobs");
  const specs = numbered(30_000, 2000);
  const enqueued = jobs.enqueueAll(specs);
  await expect.poll(async () => (await server.jobs.counts()).tasks).toBeGreaterThan(0);
  await reconfigure(url, "default_transaction_read_only", "on");
  await server.expectOutage("read-only");
  expect((await storedNames(url)).length).toBeLessThan(specs.length);
  await reconfigure(url, "default_transaction_read_only", "off");
  await enqueued;
  expect(await storedTags(jobs)).toEqual(tagsOf(specs));
});
