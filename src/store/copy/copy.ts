import { resolve } from "node:path";
import { messageOf, SetupError } from "../../core/errors.js";
import { databaseOf } from "../open.js";
import type { Measure, Source, Target } from "./ends.js";
import { TABLES, type Table } from "./tables.js";

/** The size of each table, by the table's name. */
export type Measures = ReadonlyMap<string, Measure>;
export type OnProgress = (rowsDone: number, rowsInAll: number) => void;

function driverOf(where: string): Promise<typeof import("./sqlite.js")> {
  return databaseOf(where) === "postgres" ? import("./postgres.js") : import("./sqlite.js");
}

/** Copies a store that no server is using into an empty store. Returns the sizes of the tables, equal in both. */
export async function copyStore(from: string, to: string, onProgress: OnProgress = () => {}): Promise<Measures> {
  const [reader, writer] = [await driverOf(from), await driverOf(to)];
  // This catches only equal names. If two different names lead to the same store, the store's lock stops the copy.
  if (resolve(from) === resolve(to)) throw new SetupError("the source and the target are the same store");
  let source: Source | undefined;
  let target: Target | undefined;
  try {
    source = await reader.openSource(from);
    target = await writer.openTarget(to);
    return await transfer(source, target, onProgress);
  } catch (error) {
    if (error instanceof SetupError) throw error;
    throw new SetupError(`the copy failed, and the source is unchanged: ${messageOf(error)}`);
  } finally {
    await Promise.all([source?.close(), target?.close()]);
  }
}

export async function transfer(source: Source, target: Target, onProgress: OnProgress): Promise<Measures> {
  const measures = new Map<Table, Measure>();
  for (const table of TABLES) measures.set(table, await source.measure(table));
  const rowsInAll = [...measures.values()].reduce((sum, { rows }) => sum + rows, 0);

  let rowsDone = 0;
  for (const table of TABLES) {
    for await (const rows of source.batches(table)) {
      await target.load(table, rows);
      rowsDone += rows.length;
      onProgress(rowsDone, rowsInAll);
    }
  }

  for (const [table, sent] of measures) {
    const found = await target.measure(table);
    if (found.rows !== sent.rows || found.bytes !== sent.bytes) {
      const counts = `${describe(sent)} in ${source.shown}, but ${describe(found)} in ${target.shown}`;
      throw new SetupError(`the copy was undone: the table ${table.name} has ${counts}`);
    }
  }
  await target.commit(await source.lastQueueId());
  return new Map([...measures].map(([table, measure]) => [table.name, measure]));
}

function describe({ rows, bytes }: Measure): string {
  return `${rows} rows of ${bytes} bytes`;
}
