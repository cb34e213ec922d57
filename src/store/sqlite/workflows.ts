import type { Database, Statement } from "better-sqlite3";
import type { Workflow } from "../../core/workflows/workflow.js";
import { columnList, type RowOf, rowParameters } from "../columns.js";
import {
  EVENT,
  eventOf,
  IS_SETTLED,
  MEMBER,
  MEMBER_COLUMNS,
  MEMBER_STATUS,
  type MemberRow,
  type MemberTable,
  memberOf,
  memberRowOf,
  memberStatusOf,
  REPLACE_WORKFLOW,
  type Relative,
  TOTALS,
  totalsOf,
  totalsRowOf,
  WORKFLOW,
  type WorkflowTable,
  workflowOf,
  workflowRowOf,
} from "../workflow-tables.js";
import { IN_IDS } from "./task-lists.js";

const IN_LIST = "IN (SELECT value FROM json_each(?))";

export function workflowTable(db: Database, now: () => number): WorkflowTable {
  const rows = <Row>(sql: string): Statement<unknown[], Row> => db.prepare<unknown[], Row>(sql).raw();
  const select = (rest: string): Statement<unknown[], [string]> => rows(`SELECT details FROM workflows WHERE ${rest}`);

  const [byId, byName] = [select("id = ?"), select("name = ?")];
  const due = select(`id IN (
    SELECT * FROM (SELECT workflow_id FROM workflow_events ORDER BY id LIMIT +@limit)
    UNION ALL SELECT * FROM (SELECT id FROM workflows WHERE due_at <= @now ORDER BY due_at LIMIT +@limit))`);
  const oldestSettled = {
    finished: select(`${IS_SETTLED.finished} ORDER BY settled_at LIMIT +?`),
    failed: select(`${IS_SETTLED.failed} ORDER BY settled_at LIMIT +?`),
  };
  const put = db.prepare(
    `INSERT INTO workflows (${columnList(WORKFLOW)}) VALUES (${rowParameters(WORKFLOW)}) ${REPLACE_WORKFLOW}`,
  );
  const removals = [`workflows WHERE ${IN_IDS}`, `workflow_events WHERE workflow_id ${IN_LIST}`].map((rest) =>
    db.prepare(`DELETE FROM ${rest}`),
  );
  const newest = select("id < ? AND state <> 'dropped' ORDER BY id DESC LIMIT +?");
  const newestInState = select("state = ? AND id < ? ORDER BY id DESC LIMIT +?");
  const count = db.prepare<[string, number], { count: number; oldestId: number | null }>(
    "SELECT count(*) AS count, min(id) AS oldestId FROM (SELECT id FROM workflows WHERE state = ? ORDER BY id LIMIT +?)",
  );
  const addEvent = db.prepare("INSERT INTO workflow_events (workflow_id, changes) VALUES (?, ?)");
  const events = rows<RowOf<typeof EVENT>>(`SELECT ${columnList(EVENT)} FROM workflow_events ORDER BY id LIMIT +?`);
  const deleteEvents = db.prepare(`DELETE FROM workflow_events WHERE ${IN_IDS}`);
  const totals = rows<RowOf<typeof TOTALS>>(`SELECT ${columnList(TOTALS)} FROM workflow_totals`);
  const addToTotals = db.prepare(`UPDATE workflow_totals SET ${TOTALS.map(([name]) => `${name} = ${name} + ?`)}`);

  const get = async (idsOrNames: readonly (number | string)[]): Promise<Workflow[]> =>
    idsOrNames.flatMap((each) => (typeof each === "number" ? byId : byName).all(each)).map(workflowOf);
  return {
    get,
    lock: get,
    lockDue: async (limit) => due.all({ limit, now: now() }).map(workflowOf),
    lockOldestSettled: async (holding, limit) => oldestSettled[holding].all(limit).map(workflowOf),

    async put(workflows) {
      for (const workflow of workflows) put.run(...workflowRowOf(workflow));
    },

    async delete(ids) {
      for (const removal of removals) removal.run(JSON.stringify(ids));
    },

    list: async (state, beforeId, limit) =>
      (state === undefined ? newest.all(beforeId, limit) : newestInState.all(state, beforeId, limit)).map(workflowOf),
    count: async (state, limit) => count.get(state, limit) as { count: number; oldestId: number | null },

    async addEvents(added) {
      for (const { workflowId, changes } of added) addEvent.run(workflowId, JSON.stringify(changes));
    },

    events: async (limit) => events.all(limit).map(eventOf),
    deleteEvents: async (ids) => void deleteEvents.run(JSON.stringify(ids)),
    totals: async () => totalsOf(totals.get() as RowOf<typeof TOTALS>),
    addToTotals: async (change) => void addToTotals.run(...totalsRowOf(change)),
  };
}

export function memberTable(db: Database): MemberTable {
  const select = (rest: string): Statement<unknown[], MemberRow> =>
    db.prepare<unknown[], MemberRow>(`SELECT ${MEMBER_COLUMNS} FROM workflow_members ${rest}`).raw();

  const insert = db.prepare(`INSERT INTO workflow_members (${MEMBER_COLUMNS}) VALUES (${rowParameters(MEMBER)})`);
  const insertEdge = db.prepare("INSERT INTO workflow_edges (parent_id, child_id) VALUES (?, ?)");
  const update = db.prepare(
    `UPDATE workflow_members SET (${columnList(MEMBER_STATUS)}) = (${rowParameters(MEMBER_STATUS)}) WHERE id = ?`,
  );
  const removals = [`workflow_members WHERE ${IN_IDS}`, `workflow_edges WHERE child_id ${IN_LIST}`].map((rest) =>
    db.prepare(`DELETE FROM ${rest}`),
  );
  const byIds = select(`WHERE ${IN_IDS}`);
  const byKeys = select(`INDEXED BY members_by_key WHERE workflow_id = ? AND key ${IN_LIST}`);
  const inState = select(
    "INDEXED BY members_by_state WHERE workflow_id = ? AND state = ? AND id > ? ORDER BY id LIMIT +?",
  );
  const pending = select("INDEXED BY pending_members WHERE workflow_id = ? AND is_pending LIMIT +?");

  /** Returns the query for relatives that follows the edges from the column `from` to the column `to`. */
  function relatives(from: string, to: string): MemberTable["children"] {
    // Most members have no relatives. One statement finds those that do, which is cheaper than one for each.
    const withEdges = db
      .prepare<[string], number>(
        `SELECT value FROM json_each(?) WHERE EXISTS (SELECT 1 FROM workflow_edges WHERE ${from} = value)`,
      )
      .pluck();
    const ofOne = db
      .prepare<unknown[], MemberRow>(`
        SELECT ${MEMBER_COLUMNS} FROM workflow_edges CROSS JOIN workflow_members ON id = ${to}
        WHERE ${from} = ? AND ${to} > ? ORDER BY ${to} LIMIT +?`)
      .raw();
    return async (asked, limit) => {
      const linked = new Set(withEdges.all(JSON.stringify(asked.map(([id]) => id))));
      const found: Relative[] = [];
      for (const [id, afterId] of asked) {
        if (!linked.has(id) || found.length === limit) continue;
        for (const row of ofOne.all(id, afterId, limit - found.length)) found.push([id, memberOf(row)]);
      }
      return found;
    };
  }

  return {
    async insert(members, edges) {
      for (const member of members) insert.run(...memberRowOf(member));
      for (const edge of edges) insertEdge.run(...edge);
    },

    async update(members) {
      for (const member of members) update.run(...memberStatusOf(member), member.id);
    },

    async delete(ids) {
      for (const removal of removals) removal.run(JSON.stringify(ids));
    },

    get: async (ids) => byIds.all(JSON.stringify(ids)).map(memberOf),
    find: async (workflowId, keys) => byKeys.all(workflowId, JSON.stringify(keys)).map(memberOf),
    list: async (workflowId, state, afterId, limit) => inState.all(workflowId, state, afterId, limit).map(memberOf),
    pending: async (workflowId, limit) => pending.all(workflowId, limit).map(memberOf),
    children: relatives("parent_id", "child_id"),
    parents: relatives("child_id", "parent_id"),
  };
}
