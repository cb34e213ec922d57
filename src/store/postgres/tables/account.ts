import { IDS_PER_MS } from "../../../core/tasks/task-name.js";
import type { Account, AccountChange, AccountTable } from "../../store.js";
import { Conflict, nowSql, type Session } from "../session.js";

// If every enqueue and delete updated the one row of `account`, they would all wait for each other's commits. So they
// add to any free row of `account_shares` instead, and each total is the account's plus those of all the shares.
//
// The storage limit is still exact. What is left under it is divided among the shares, as their `room`, and a
// transaction may add bytes to a share only within that room. If no share has enough, the transaction locks them all,
// compares the true total with the limit, and divides what is left again. A `room` of NULL allows nothing, so while the
// total is above a lowered limit, deletes cannot make room that does not exist.

type AccountRow = [limitBytes: number, usedBytes: number, failedBytes: number, nextTaskId: number, room: number | null];
type KeyRow = [id: string, issuer: string, privateKey: string];

export function accountTable({ schema, ownTime, isRerun, preparedRows, write }: Session): AccountTable {
  const shares = `${schema}.account_shares`;
  /** The most room that any share had when the account was last read. */
  let largestRoom = 0;

  async function read(idCount: number): Promise<Account> {
    const [[limitBytes, usedBytes, failedBytes, nextTaskId, room]] = (await preparedRows(
      `SELECT limit_bytes, used_bytes + used::bigint, failed_bytes + failed::bigint,
              ${schema}.take_task_ids('${schema}.task_ids', $1::integer,
                CASE $1::integer WHEN 0 THEN next_task_id
                ELSE greatest(next_task_id, ${nowSql("$2")} * ${IDS_PER_MS}) END),
              room
       FROM ${schema}.account,
            (SELECT sum(used_bytes) AS used, sum(failed_bytes) AS failed, max(room) AS room FROM ${shares}) AS shared
       WHERE only_row`,
      [idCount, ownTime],
    )) as [AccountRow];
    largestRoom = room ?? 0;
    return { limitBytes, usedBytes, failedBytes, nextTaskId };
  }

  /** The read is a statement of its own, so that it sees what the transactions that it waited for have committed. */
  async function lockSharesAndRead(idCount: number): Promise<Account> {
    const locking = preparedRows(`SELECT FROM ${shares} ORDER BY slot FOR UPDATE`);
    return (await Promise.all([locking, read(idCount)]))[1];
  }

  function addToOneShare({ usedBytes, failedBytes }: AccountChange): void {
    const fits = "($1::bigint <= 0 OR room >= $1)";
    // If all the shares that fit are locked, the transaction waits for one of them.
    write(
      `WITH added AS (
         UPDATE ${shares} SET used_bytes = used_bytes + $1, failed_bytes = failed_bytes + $2, room = room - $1
         WHERE ${fits} AND slot = coalesce(
           (SELECT slot FROM ${shares} WHERE ${fits} ORDER BY slot LIMIT 1 FOR UPDATE SKIP LOCKED),
           (SELECT slot FROM ${shares} WHERE ${fits} ORDER BY random() LIMIT 1))
         RETURNING 1)
       SELECT ${schema}.raise_conflict('other transactions have used the storage that was free')
       WHERE NOT EXISTS (SELECT FROM added)`,
      [usedBytes, failedBytes],
    );
  }

  async function addAndDivideRoom({ usedBytes, failedBytes }: AccountChange): Promise<void> {
    const account = await lockSharesAndRead(0);
    const room = account.limitBytes - account.usedBytes - usedBytes;
    if (room < 0) throw new Conflict("other transactions have used the storage that was free");
    // The first share takes the change, and what is left over from the division.
    write(
      `UPDATE ${shares}
       SET used_bytes = used_bytes + (slot = 0)::integer * $1::bigint,
           failed_bytes = failed_bytes + (slot = 0)::integer * $2::bigint,
           room = $3::bigint / slots + (slot = 0)::integer * ($3 % slots)
       FROM (SELECT count(*) AS slots FROM ${shares}) AS counted`,
      [usedBytes, failedBytes, room],
    );
  }

  return {
    get: () => read(0),

    // Near the limit, a transaction could lose the race for the last room again and again. So a rerun takes no chances.
    reserve: (idCount) => (isRerun ? lockSharesAndRead(idCount) : read(idCount)),

    lock: async () => void (await preparedRows(`SELECT FROM ${schema}.account WHERE only_row FOR NO KEY UPDATE`)),

    async add(change) {
      if (change.usedBytes > largestRoom) await addAndDivideRoom(change);
      else if (change.usedBytes !== 0 || change.failedBytes !== 0) addToOneShare(change);
    },

    async setLimit(limitBytes) {
      await lockSharesAndRead(0);
      write(`UPDATE ${schema}.account SET limit_bytes = $1`, [limitBytes]);
      write(`UPDATE ${shares} SET room = NULL`, []);
    },

    async signingKey() {
      const [row] = await preparedRows<KeyRow>(`SELECT id, issuer, private_key FROM ${schema}.signing_keys`);
      return row && { id: row[0], issuer: row[1], privateKey: row[2] };
    },

    async addSigningKey({ id, issuer, privateKey }) {
      const sql = `INSERT INTO ${schema}.signing_keys (id, issuer, private_key) VALUES ($1, $2, $3)`;
      await preparedRows(sql, [id, issuer, privateKey]);
    },
  };
}
