// What a running server does when a later release upgrades its store.
import { expect, test } from "vitest";
import { MIGRATIONS } from "../../src/store/postgres/schema/migrations.js";
import { holdLock, schemaOf, sharedStore, startMember } from "../cluster/cluster.js";
import { poolOf } from "../support/postgres.js";
import { failureOf } from "../support/rpc.js";

const NEXT = MIGRATIONS.length + 1;

test("a call that waited for a migration changes nothing, and the server stops serving", async () => {
  const store = sharedStore();
  const member = await startMember(store);
  await member.jobs.add("before");
  // The column stands for any change that would break this server's statements.
  const migration = await holdLock(
    store,
    `LOCK format; UPDATE format SET version = ${NEXT}; ALTER TABLE tasks DROP tag`,
  );
  const waiting = failureOf(member.jobs.add("during"));
  await migration.waitedFor();
  await migration.release();

  const refusal = new RegExp(`TRANSIENT_ERROR.*format ${NEXT}.*upgrade this server`);
  expect((await waiting).message).toMatch(refusal);
  expect((await failureOf(member.queues.listQueues())).message).toMatch(refusal);
  expect(await member.health()).toBe(503);
  expect((await poolOf(store).query(`SELECT name FROM ${schemaOf(store)}.tasks`)).rows).toEqual([{ name: "before" }]);
});
