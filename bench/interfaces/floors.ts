import { execFileSync } from "node:child_process";
import { createHash, generateKeyPairSync, type KeyObject, sign } from "node:crypto";
import { Pool } from "undici";
import { times } from "../support/statistics.js";
import type { Input } from "./inputs.js";
import { checkEqual, type Job, type Rig } from "./rig.js";
import { inParallel } from "./wires.js";

// The parts of floors that run none of Leasehold's code.

function repeated(name: string, work: () => unknown): Job {
  return { name, leastCount: 1, run: ({ count, timed }) => timed(async () => times(count, () => void work())) };
}

export const emptyNode = repeated("an empty Node", () => execFileSync(process.execPath, ["--eval", ""]));

let key: KeyObject | undefined;

export const signature = ({ bytes }: Input): Job =>
  repeated("an RSA signature", () => {
    key ??= generateKeyPairSync("rsa", { modulusLength: 2048 }).privateKey;
    sign("sha256", createHash("sha256").update(bytes).digest(), key);
  });

/** Turns a value into bytes, as the cheapest caller must. */
export const serializing = ({ content }: Input): Job =>
  repeated("serializing", () => Buffer.from("json" in content ? JSON.stringify(content.json) : content.payload));

export const parsing = ({ content, bytes }: Input): Job =>
  repeated("parsing", () => ("json" in content ? JSON.parse(String(bytes)) : String(bytes)));

/** A lease leaves `due` as wide as it was. If a row's length changed, SQLite would write its whole payload again. */
const STATEMENTS = {
  enqueue: "INSERT INTO tasks (due, payload) VALUES (:now, :bytes)",
  lease: "UPDATE tasks SET due = :now + 60000 WHERE id = :id RETURNING payload",
  delete: "DELETE FROM tasks WHERE id = :id",
  get: "SELECT payload FROM tasks WHERE id = :id",
  list: "SELECT id, due, length(payload) FROM tasks ORDER BY due LIMIT 100",
};

/** One statement for each task, on a table with one index, and one synced commit for each batch. */
export function bareSqlite(action: keyof typeof STATEMENTS, { bytes, batch }: Input): Job {
  return {
    name: `SQLite's bare ${action}`,
    leastCount: batch,
    async run({ rig: { db }, count, timed }) {
      const inCommits = (sql: string): void => {
        const statement = db.prepare(sql);
        const execute = (id: number): unknown =>
          statement[statement.reader ? "all" : "run"]({ id, bytes, now: Date.now() });
        for (let at = 0; at < count; at += batch)
          db.transaction(() => times(batch, (index) => execute(at + index + 1)))();
      };
      if (action !== "enqueue") inCommits(STATEMENTS.enqueue);
      await timed(async () => inCommits(STATEMENTS[action]));
      checkEqual("rows", db.prepare("DELETE FROM tasks").run().changes, action === "delete" ? 0 : count);
    },
  };
}

export async function checkPushed({ wires }: Rig, count: number, { bytes }: Input): Promise<void> {
  const pushed = JSON.parse(String(await wires.emptyHttp.call("/push", Buffer.alloc(0), "GET")));
  checkEqual("tasks pushed", pushed.tasks, count);
  checkEqual("bytes pushed", pushed.bytes, count * bytes.length);
}

export function barePosts(input: Input, headers: Record<string, string> = {}): Job {
  let pool: Pool | undefined;
  return {
    name: "a bare POST",
    leastCount: input.callers,
    async run({ rig, count, timed }) {
      pool ??= new Pool(rig.emptyUrl, { connections: input.callers, keepAliveTimeout: 60_000 });
      const post = async (name: string): Promise<void> => {
        const request = { path: "/push", body: input.bytes, headers: { ...headers, "x-appengine-taskname": name } };
        await (await (pool as Pool).request({ method: "POST", ...request })).body.dump();
      };
      await timed(() => inParallel(times(count, String), input.callers, post));
      await checkPushed(rig, count, input);
    },
  };
}
