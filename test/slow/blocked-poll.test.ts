import pg from "pg";
import { expect, onTestFinished, test } from "vitest";
import { ManualClock } from "../../src/core/runtime/clock.js";
import { openStore } from "../../src/store/open.js";
import { parseAddress } from "../../src/store/postgres/connection/address.js";
import { createSchema } from "../support/postgres.js";

test("a poll that the server gave up on does not go on waiting in PostgreSQL", async () => {
  const { location, remove } = createSchema();
  onTestFinished(remove);
  const store = await openStore(location, { clock: new ManualClock(), diskReserveBytes: 0 });
  onTestFinished(() => store.close());
  const { schema } = parseAddress(location);
  const client = new pg.Client(location);
  await client.connect();
  onTestFinished(() => client.end());

  await client.query(`BEGIN; LOCK ${schema}.task_queues`);
  const waiting = async () => {
    const { rows } = await client.query("SELECT pid FROM pg_locks WHERE relation = $1::regclass AND NOT granted", [
      `${schema}.task_queues`,
    ]);
    return rows.map(({ pid }) => pid);
  };
  await expect.poll(waiting).toHaveLength(1);
  const [first] = await waiting();
  await expect.poll(waiting, { interval: 100 }).not.toContain(first);
});
