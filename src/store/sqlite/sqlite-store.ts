import { EventEmitter } from "node:events";
import { SetupError, serverStopping } from "../../core/errors.js";
import { MIB } from "../../core/limits.js";
import type { Queue } from "../../core/queues/queue.js";
import type { Notice, Store, StoreOptions, Transaction, Wakeup } from "../store.js";
import { accountTable } from "./account.js";
import { backoffTable } from "./backoffs.js";
import { Backups } from "./backup.js";
import { damageMessage, findDamage } from "./damage.js";
import { openCompleteDatabase, openingError } from "./database.js";
import { DiskSpace } from "./disk-space.js";
import type { Database } from "./driver.js";
import { finishedTable } from "./finished.js";
import { GroupCommit } from "./group-commit.js";
import { FileGuard } from "./guard.js";
import { nameTable, requestTable } from "./names.js";
import { queueTable } from "./queues.js";
import { scheduleTable } from "./schedules.js";
import { tagTable } from "./tags.js";
import { taskTable } from "./tasks.js";
import { memberTable, workflowTable } from "./workflows.js";

/** This many free pages stay in the file, so that a busy queue does not make it shrink and grow repeatedly. */
const SPARE_PAGES = 1024;
const PAGES_PER_STEP = 256;

/**
 * Opens a store in a SQLite file or in memory. One server owns the file and runs one transaction at a time, so the
 * tables' `lock` methods only need to read.
 */
export function openSqliteStore(path: string, options: StoreOptions): Store {
  const db = openCompleteDatabase(path);
  try {
    const finding = findDamage(db);
    if (finding !== undefined) throw new SetupError(damageMessage(path, finding));
    return storeIn(db, options);
  } catch (error) {
    db.close();
    throw openingError(path, error);
  }
}

function storeIn(db: Database, { clock, diskReserveBytes }: StoreOptions): Store {
  const events = new EventEmitter();
  let outage: string | undefined;
  function reportOutage(cause: string | undefined): void {
    outage = cause;
    events.emit("outage", cause);
  }
  const guard = db.memory ? undefined : new FileGuard(db, clock, reportOutage);
  const disk = db.memory ? undefined : new DiskSpace(db, diskReserveBytes);
  const queuesInUse = new Map<string, Queue>();
  const commits = new GroupCommit(db, guard, disk, (isWholeGroup) => {
    queuesInUse.clear();
    tables.account.undo(isWholeGroup);
  });
  const backups = new Backups(db, guard, diskReserveBytes);
  let now = 0;
  let closed = false;
  const tables = {
    account: accountTable(db, () => now),
    queues: queueTable(db, () => now, queuesInUse),
    tasks: taskTable(db, () => now),
    finished: finishedTable(db, () => now),
    tags: tagTable(db, () => now),
    backoffs: backoffTable(db),
    names: nameTable(db),
    requests: requestTable(db),
    workflows: workflowTable(db, () => now),
    members: memberTable(db),
    schedules: scheduleTable(db),
  };

  async function transact<T>(work: (tx: Transaction) => Promise<T>): Promise<T> {
    if (closed) throw serverStopping();
    const wakeups: Wakeup[] = [];
    const notices: Notice[] = [];
    const result = await commits.run(() => {
      now = clock.now();
      tables.account.begin();
      return work({
        now,
        addWakeup: (wakeup) => void wakeups.push(wakeup),
        addNotice: (notice) => void notices.push(notice),
        ...tables,
      });
    });
    for (const wakeup of wakeups) events.emit("wakeup", wakeup);
    for (const notice of notices) events.emit("notice", notice);
    return result;
  }

  return {
    write: transact,
    read: transact,
    onWakeup: (listener) => void events.on("wakeup", listener),
    onNotice: (listener) => void events.on("notice", listener),
    isShared: false,

    onOutage(listener: (cause: string | undefined) => void): void {
      events.on("outage", listener);
      if (outage !== undefined) listener(outage);
    },

    diskShortage: (taskBytes) => disk?.shortage(taskBytes),

    compact(): Promise<boolean> {
      return transact(async () => {
        const isShort = disk?.shortage(MIB) !== undefined;
        if (isShort) disk?.requestShrink();
        const surplus = (db.pragma("freelist_count", { simple: true }) as number) - (isShort ? 0 : SPARE_PAGES);
        if (surplus > 0) db.exec(`PRAGMA incremental_vacuum(${Math.min(surplus, PAGES_PER_STEP)})`);
        return surplus > PAGES_PER_STEP;
      });
    },

    backup: (signal) => backups.read(signal),

    async close(): Promise<void> {
      closed = true;
      await backups.stop();
      await commits.idle();
      if (db.open) (guard ?? db).close();
    },
  };
}
