import type pg from "pg";
import { messageOf, SetupError } from "../../core/errors.js";
import { arrayParameters, arraysOf, columnList } from "../columns.js";
import { type PostgresAddress, parseAddress } from "../postgres/connection/address.js";
import { openFirstConnection } from "../postgres/connection/first-connection.js";
import { identifyRows, migrate } from "../postgres/schema/migrate.js";
import { checkNoUnfinishedCopy, keepServersOut } from "../postgres/schema/servers.js";
import { beginWithoutTimeouts, query } from "../postgres/session.js";
import { COUNT_COLUMNS } from "../queue-rows.js";
import { BATCH, checkEmpty, type End, inBatches, missingSource, type Source, type Target } from "./ends.js";
import { nextQueueId, skipQueueIds } from "./queue-ids.js";
import { type Row, rowBytes, TABLES } from "./tables.js";

/** These settings override the database's defaults, so that the commit is on disk. */
const SETTINGS = "SET LOCAL synchronous_commit = on; SET LOCAL jit = off";

export async function openSource(url: string): Promise<Source> {
  const address = parseAddress(url);
  const { schema, schemaName, shown } = address;
  let lastQueueId = 0;
  const { client } = await openFirstConnection(address, async (client) => {
    const found = await query(client, "SELECT 1 WHERE to_regclass($1) IS NOT NULL", [`${schema}.format`]);
    if (found.length === 0) throw missingSource(`${shown} in the schema ${schemaName}`);
    await migrate(client, address);
    // The source's transaction is never committed, but `gatherTotals` and `nextQueueId` write in it.
    await begin(client, address, "READ WRITE");
    await checkNoUnfinishedCopy(client, address);
    await gatherTotals(client, schema);
    lastQueueId = (await nextQueueId(client, schema)) - 1;
  });
  return {
    ...endOf(client, address),

    async *batches(table) {
      const from = `FROM ${schema}.${table.name} ORDER BY ${table.key.join(", ")}`;
      // The cursor `sizes` runs ahead and reads only row sizes. They decide how many rows of `contents` make a batch.
      await query(client, `DECLARE sizes CURSOR FOR SELECT ${rowBytes(table)} ${from}`);
      await query(client, `DECLARE contents CURSOR FOR SELECT ${columnList(table.columns)} ${from}`);
      for (;;) {
        const sizes = await query<[number]>(client, `FETCH ${BATCH.rows} FROM sizes`);
        if (sizes.length === 0) break;
        for (const { length } of inBatches(sizes, ([size]) => size))
          yield await query<Row>(client, `FETCH ${length} FROM contents`);
      }
      await query(client, "CLOSE sizes; CLOSE contents");
    },

    lastQueueId: async () => lastQueueId,
  };
}

export async function openTarget(url: string): Promise<Target> {
  const address = parseAddress(url);
  const { schema, shown } = address;
  let nextId = 1;
  const { client } = await openFirstConnection(address, async (client) => {
    async function beginOnEmpty(): Promise<void> {
      await begin(client, address);
      await checkEmpty(
        shown,
        async ({ name }) => (await query(client, `SELECT FROM ${schema}.${name} LIMIT 1`)).length > 0,
      );
    }
    await migrate(client, address);
    await beginOnEmpty();
    await identifyRows(client, schema);
    // If a publication still forbids the removal of the mark, the copy must fail before it sets one.
    await query(client, `DELETE FROM ${schema}.unfinished_copy`);
    await query(client, `INSERT INTO ${schema}.unfinished_copy VALUES (1); COMMIT`);
    await beginOnEmpty();
    nextId = await nextQueueId(client, schema);
    await query(client, `DELETE FROM ${schema}.unfinished_copy`);
    for (const { name, isPreset } of TABLES) if (isPreset) await query(client, `DELETE FROM ${schema}.${name}`);
  });
  return {
    ...endOf(client, address),

    async load({ name, columns }, rows) {
      const sql = `INSERT INTO ${schema}.${name} (${columnList(columns)}) SELECT * FROM unnest(${arrayParameters(columns, 1)})`;
      await query(client, sql, arraysOf(columns.length, rows));
    },

    async commit(lastQueueId) {
      await skipQueueIds(client, schema, nextId, lastQueueId);
      await query(client, "COMMIT").catch((error: unknown) => {
        const advice = "copy again, which is refused if the first copy is whole";
        throw new SetupError(`the commit to ${shown} was not confirmed (${messageOf(error)}): ${advice}`);
      });
    },
  };
}

/**
 * Adds the totals that are spread over many rows to the rows of the account and the queues, where SQLite keeps them.
 */
async function gatherTotals(client: pg.Client, schema: string): Promise<void> {
  const additions = COUNT_COLUMNS.map(
    (column) =>
      `${column} = q.${column} + (SELECT coalesce(sum(${column}), 0) FROM ${schema}.queue_counts WHERE queue_id = q.id)`,
  );
  await query(
    client,
    `UPDATE ${schema}.task_queues q SET ${additions.join(", ")};
     UPDATE ${schema}.account a
     SET used_bytes = a.used_bytes + (SELECT sum(used_bytes) FROM ${schema}.account_shares),
         failed_bytes = a.failed_bytes + (SELECT sum(failed_bytes) FROM ${schema}.account_shares),
         next_task_id = ${schema}.take_task_ids('${schema}.task_ids', 0, next_task_id)`,
  );
}

async function begin(client: pg.Client, address: PostgresAddress, accessMode = ""): Promise<void> {
  await beginWithoutTimeouts(client, `ISOLATION LEVEL REPEATABLE READ ${accessMode}`);
  await query(client, SETTINGS);
  await keepServersOut(client, address);
  // The tables are locked too, because a server that was disconnected for long enough to count as dead may come back.
  await query(client, `LOCK ${TABLES.map(({ name }) => `${address.schema}.${name}`).join(", ")} IN EXCLUSIVE MODE`);
}

function endOf(client: pg.Client, { schema, shown }: PostgresAddress): End {
  return {
    shown,

    async measure(table) {
      const sql = `SELECT count(*), coalesce(sum(${rowBytes(table)}), 0) FROM ${schema}.${table.name}`;
      const [[rows, bytes]] = (await query(client, sql)) as [[number, number]];
      return { rows, bytes };
    },

    close: () => client.end(),
  };
}
