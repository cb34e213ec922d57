import fc from "fast-check";
import { expect, onTestFinished, test } from "vitest";
import { parseAddress } from "../../src/store/postgres/connection/address.js";
import { openFirstConnection } from "../../src/store/postgres/connection/first-connection.js";
import { StatementBatch } from "../../src/store/postgres/transaction/statement-batch.js";
import { sharedStore } from "../cluster/cluster.js";

async function connect() {
  const connection = await openFirstConnection(parseAddress(sharedStore()), async () => {});
  onTestFinished(() => connection.client.end());
  return async (...statements: [string, ...unknown[]][]) => {
    const batch = new StatementBatch(connection);
    const results = statements.map(([sql, ...values]) => batch.add(sql, values, true).catch(({ message }) => message));
    connection.client.query(batch);
    return Promise.all(results);
  };
}

test("a failed statement fails the rest of its batch, and all of them can be used again", async () => {
  const send = await connect();
  const withDivisor = (divisor: number) => send(["SELECT 1"], ["SELECT 6 / $1::bigint", divisor], ["SELECT 'last'"]);
  const failure = "division by zero (SQLSTATE 22012)";
  expect(await withDivisor(0)).toEqual([[[1]], failure, failure]);
  expect(await withDivisor(2)).toEqual([[[1]], [[3]], [["last"]]]);
  expect(await withDivisor(3)).toEqual([[[1]], [[2]], [["last"]]]);
});

test("a batch that waited behind a failure leaves its prepared statements usable", async () => {
  const send = await connect();
  await Promise.all([send(["BEGIN"], ["SELECT 1"], ["SELECT 1 / 0"]), send(["SELECT 1"])]);
  expect(await send(["ROLLBACK"], ["SELECT 1"])).toEqual([[], [[1]]]);
});

test("a prepared statement that the database has lost fails only once", async () => {
  const send = await connect();
  await send(["SELECT 1"], ["DEALLOCATE ALL"]);
  expect(await send(["SELECT 1"])).toEqual([expect.stringContaining("does not exist")]);
  expect(await send(["SELECT 1"])).toEqual([[[1]]]);
});

test("a COMMIT that the database turns into a rollback fails", async () => {
  const send = await connect();
  await send(["BEGIN"], ["SELECT 1 / 0"]);
  expect(await send(["COMMIT"])).toEqual([expect.stringContaining("rolled back")]);
});

test("any text in an array arrives unchanged", async () => {
  const send = await connect();
  const piece = fc.constantFrom("NULL", "null", ",", "{", "}", "[", "]", '"', "\\", "'", " ", "\n", "é", "😀", "a");
  const texts = fc.array(fc.option(fc.string({ unit: piece, maxLength: 3 })), { maxLength: 3 });
  const arrivesUnchanged = fc.asyncProperty(texts, async (sent) => {
    const [rows] = await send(["SELECT unnest($1::text[])", sent]);
    expect(rows.flat()).toEqual(sent);
  });
  await fc.assert(arrivesUnchanged, { seed: 1, numRuns: 300 });
});
