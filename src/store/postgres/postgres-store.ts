import { randomUUID } from "node:crypto";
import { EventEmitter } from "node:events";
import type pg from "pg";
import { ServiceError } from "../../core/errors.js";
import { systemClock } from "../../core/runtime/clock.js";
import type { Notice, Store, StoreOptions, Transaction, Wakeup } from "../store.js";
import { StoreCheck, writeToStandbys } from "./background/store-check.js";
import { Vacuum } from "./background/vacuum.js";
import { Watch } from "./background/watch.js";
import { parseAddress } from "./connection/address.js";
import { type Connection, Connector } from "./connection/connector.js";
import { openFirstConnection } from "./connection/first-connection.js";
import { ConnectionPool } from "./connection/pool.js";
import { migrate } from "./schema/migrate.js";
import { accountTable } from "./tables/account.js";
import { backoffTable } from "./tables/backoffs.js";
import { finishedTable } from "./tables/finished.js";
import { nameTable, requestTable } from "./tables/names.js";
import { QueueCache, queueTable } from "./tables/queues.js";
import { scheduleTable } from "./tables/schedules.js";
import { tagTable } from "./tables/tags.js";
import { taskTable } from "./tables/tasks.js";
import { memberTable, workflowTable } from "./tables/workflows.js";
import { type RunOptions, runTransaction, type TransactionsParams } from "./transaction/transactions.js";

/**
 * Opens a store in a PostgreSQL schema, which any number of servers may share. The servers use the database's clock, so
 * their own clocks need not agree.
 */
export async function openPostgresStore(url: string, { clock }: StoreOptions): Promise<Store> {
  const address = parseAddress(url);
  const serverId = randomUUID();
  const connector = new Connector(address.destinations);
  const { identity } = connector;
  const storeCheck = new StoreCheck({ schema: address.schema, identity, ownTime: undefined });
  async function prepare(client: pg.Client, connection: Connection): Promise<void> {
    await migrate(client, address, serverId);
    await storeCheck.run(connection, { isResuming: true });
  }
  const first = await openFirstConnection(address, prepare, connector);
  // The pool keeps the first connection, because another program might take its slot if it were closed.
  const pool = new ConnectionPool(connector, first, address.connections);
  const transactions: TransactionsParams = {
    pool,
    schema: address.schema,
    identity,
    ownTime: clock === systemClock ? undefined : () => clock.now(),
    outage: () => watch.outage,
    onFault(fault) {
      storeCheck.remember(fault);
      watch.reportOutage(fault.message);
    },
  };
  const queueCache = new QueueCache();
  const finishedVacuum = new Vacuum(pool, `${address.schema}.finished_tasks`);
  const taskVacuum = new Vacuum(pool, `${address.schema}.tasks`);
  const tagVacuum = new Vacuum(pool, `${address.schema}.task_tags`);
  const eventVacuum = new Vacuum(pool, `${address.schema}.workflow_events`);
  const scheduleVacuum = new Vacuum(pool, `${address.schema}.schedules`);
  const events = new EventEmitter();

  const watch: Watch = new Watch(address, pool, serverId, {
    wakeup: (wakeup) => events.emit("wakeup", wakeup),
    notice: (notice) => events.emit("notice", notice),
    outage: (cause) => events.emit("outage", cause),
    async check(connection) {
      const hasStandbys = await storeCheck.run(connection, { isResuming: watch.outage !== undefined });
      if (!hasStandbys) return;
      // Nothing waits for this write. If it hangs, a later check finds it, so an idle server notices too. Where the
      // database hides its sessions, the write's own timeout starts the outage.
      runTransaction(transactions, writeToStandbys, { access: "write" }).catch((error: unknown) => {
        const isUnconfirmed = error instanceof ServiceError && error.reason === "OUTCOME_UNKNOWN";
        if (isUnconfirmed && watch.outage === undefined) watch.reportOutage(error.message);
      });
    },
  });
  identity.onPromotion((cause) => watch.reportOutage(cause));

  async function transact<T>(work: (tx: Transaction) => Promise<T>, options: RunOptions): Promise<T> {
    let wakeups: Wakeup[] = [];
    let notices: Notice[] = [];
    const result = await runTransaction(
      transactions,
      (session) => {
        wakeups = [];
        notices = [];
        return work({
          get now() {
            return session.now;
          },
          account: accountTable(session),
          queues: queueTable(session, queueCache),
          tasks: taskTable(session, taskVacuum.addDeadRows),
          finished: finishedTable(session, { live: taskVacuum.addDeadRows, finished: finishedVacuum.addDeadRows }),
          tags: tagTable(session, tagVacuum.addDeadRows),
          backoffs: backoffTable(session),
          names: nameTable(session),
          requests: requestTable(session),
          workflows: workflowTable(session, eventVacuum.addDeadRows),
          members: memberTable(session),
          schedules: scheduleTable(session, scheduleVacuum.addDeadRows),
          addWakeup: (wakeup) => void wakeups.push(wakeup),
          addNotice: (notice) => void notices.push(notice),
        });
      },
      options,
    );
    for (const wakeup of wakeups) events.emit("wakeup", wakeup);
    for (const notice of notices) events.emit("notice", notice);
    watch.notifications.publish(wakeups, notices);
    return result;
  }

  return {
    write: (work, options) => transact(work, { access: "write", ...options }),
    read: (work, options) => transact(work, { access: "read", ...options }),
    onWakeup: (listener) => void events.on("wakeup", listener),
    onNotice: (listener) => void events.on("notice", listener),
    isShared: true,
    onOutage: (listener) => void events.on("outage", listener),
    // PostgreSQL manages its own disk space.
    diskShortage: () => undefined,

    async compact(): Promise<boolean> {
      for (const vacuum of [finishedVacuum, taskVacuum, tagVacuum, eventVacuum, scheduleVacuum])
        await vacuum.runIfDue();
      return false;
    },

    backup(): never {
      throw new ServiceError("UNIMPLEMENTED", "this server's store is PostgreSQL; back it up with pg_dump");
    },

    async close(): Promise<void> {
      pool.stopConnecting();
      await watch.stop();
      await pool.close();
    },
  };
}
