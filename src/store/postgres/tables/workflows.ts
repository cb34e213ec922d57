import { IDS_PER_MS } from "../../../core/tasks/task-name.js";
import type { Member } from "../../../core/workflows/member.js";
import type { Workflow } from "../../../core/workflows/workflow.js";
import { arrayParameters, arraysOf, columnList, type RowOf } from "../../columns.js";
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
  REPLACE_WORKFLOW,
  TOTALS,
  totalsOf,
  totalsRowOf,
  WORKFLOW,
  type WorkflowTable,
  workflowOf,
  workflowRowOf,
} from "../../workflow-tables.js";
import { nowSql, type Session } from "../session.js";

const LOCK = "FOR NO KEY UPDATE";
const WORKFLOW_ARRAYS = arrayParameters(WORKFLOW, 1);
const MEMBER_ARRAYS = arrayParameters(MEMBER, 1);
const NEW_MEMBER_STATUS = MEMBER_STATUS.map(([name]) => `${name} = excluded.${name}`).join(", ");

/** `onDeadRows` is told how many rows of events are left for a vacuum to remove. */
export function workflowTable(session: Session, onDeadRows: (count: number) => void): WorkflowTable {
  const { schema, ownTime, preparedRows, write } = session;
  const [workflows, events] = [`${schema}.workflows`, `${schema}.workflow_events`];

  async function select(rest: string, values: unknown[]): Promise<Workflow[]> {
    return (await preparedRows<[string]>(`SELECT details FROM ${workflows} WHERE ${rest}`, values)).map(workflowOf);
  }

  /** The names are compared again, because a workflow may be dropped while this waits for its lock. */
  const find = (lock: string) => (asked: readonly (number | string)[]) =>
    select(
      `id = ANY($1::bigint[] || array(SELECT id FROM ${workflows} WHERE name = ANY($2::text[])))
       AND (id = ANY($1) OR name IS NOT NULL) ORDER BY id ${lock}`,
      ["number", "string"].map((type) => asked.filter((each) => typeof each === type)),
    );

  return {
    get: find(""),
    lock: find(LOCK),

    lockDue: (limit) =>
      select(
        `id = ANY(array(SELECT workflow_id FROM ${events} ORDER BY id LIMIT $1) ||
                  array(SELECT id FROM ${workflows} WHERE due_at <= ${nowSql("$2")} ORDER BY due_at LIMIT $1))
         ORDER BY id ${LOCK}`,
        [limit, ownTime],
      ),

    lockOldestSettled: (holding, limit) =>
      select(`${IS_SETTLED[holding]} ORDER BY settled_at, id LIMIT $1 ${LOCK} SKIP LOCKED`, [limit]),

    async put(changed) {
      const sql = `INSERT INTO ${workflows} (${columnList(WORKFLOW)}) SELECT * FROM unnest(${WORKFLOW_ARRAYS})`;
      write(`${sql} ${REPLACE_WORKFLOW}`, arraysOf(WORKFLOW.length, changed.map(workflowRowOf)));
    },

    async delete(ids) {
      write(`DELETE FROM ${workflows} WHERE id = ANY($1::bigint[])`, [ids]);
      write(`DELETE FROM ${events} WHERE workflow_id = ANY($1::bigint[])`, [ids]);
    },

    list: (state, beforeId, limit) =>
      state === undefined
        ? select("id < $1 AND state <> 'dropped' ORDER BY id DESC LIMIT $2", [beforeId, limit])
        : select("state = ANY(ARRAY[$3]) AND id < $1 ORDER BY state DESC, id DESC LIMIT $2", [beforeId, limit, state]),

    async count(state, limit) {
      const [[count, oldestId]] = (await preparedRows(
        `SELECT count(*), min(id) FROM (
           SELECT id FROM ${workflows} WHERE state = ANY(ARRAY[$1]) ORDER BY state, id LIMIT $2) AS counted`,
        [state, limit],
      )) as [[number, number | null]];
      return { count, oldestId };
    },

    // An event takes a task id, because those grow with time, also in a store that has been copied or restored.
    async addEvents(added) {
      write(
        `INSERT INTO ${events} (${columnList(EVENT)})
         SELECT ${schema}.take_task_ids('${schema}.task_ids', 1, $1), * FROM unnest($2::bigint[], $3::text[])`,
        [
          session.now * IDS_PER_MS,
          added.map(({ workflowId }) => workflowId),
          added.map(({ changes }) => JSON.stringify(changes)),
        ],
      );
    },

    async events(limit) {
      const sql = `SELECT ${columnList(EVENT)} FROM ${events} ORDER BY id LIMIT $1`;
      return (await preparedRows<RowOf<typeof EVENT>>(sql, [limit])).map(eventOf);
    },

    async deleteEvents(ids) {
      onDeadRows(ids.length);
      write(`DELETE FROM ${events} WHERE id = ANY($1::bigint[])`, [ids]);
    },

    async totals() {
      const sql = `SELECT ${columnList(TOTALS)} FROM ${schema}.workflow_totals WHERE only_row`;
      return totalsOf((await preparedRows(sql))[0] as RowOf<typeof TOTALS>);
    },

    async addToTotals(change) {
      const additions = TOTALS.map(([name], at) => `${name} = ${name} + $${at + 1}`).join(", ");
      write(`UPDATE ${schema}.workflow_totals SET ${additions} WHERE only_row`, totalsRowOf(change));
    },
  };
}

export function memberTable({ schema, preparedRows, write }: Session): MemberTable {
  const [members, edges] = [`${schema}.workflow_members`, `${schema}.workflow_edges`];
  const insert = `INSERT INTO ${members} (${MEMBER_COLUMNS}) SELECT * FROM unnest(${MEMBER_ARRAYS})`;

  async function select(rest: string, values: unknown[]): Promise<Member[]> {
    return (await preparedRows<MemberRow>(`SELECT ${MEMBER_COLUMNS} FROM ${rest}`, values)).map(memberOf);
  }

  /** Returns the query for relatives that follows the edges from the column `from` to the column `to`. */
  function relatives(from: string, to: string): MemberTable["children"] {
    return async (asked, limit) => {
      // Each LIMIT inside makes its rows be found by a key. The loops are then nested, so the rows come in order.
      // With ANY the first column stays part of the order, which only one of the edges' two indexes has.
      const found = await preparedRows<[...MemberRow, ofId: number]>(
        `SELECT member.*, asked_id FROM unnest($1::bigint[], $2::bigint[]) AS asked (asked_id, after_id),
         LATERAL (SELECT ${to} FROM ${edges} WHERE ${from} = ANY(ARRAY[asked_id]) AND ${to} > after_id
                  ORDER BY ${from}, ${to} LIMIT $3) AS edge,
         LATERAL (SELECT ${MEMBER_COLUMNS} FROM ${members} WHERE id = ${to} LIMIT 1) AS member
         LIMIT $3`,
        [...arraysOf(2, asked), limit],
      );
      return found.map((row) => [row.at(-1) as number, memberOf(row)]);
    };
  }

  return {
    async insert(added, addedEdges) {
      write(insert, arraysOf(MEMBER.length, added.map(memberRowOf)));
      if (addedEdges.length === 0) return;
      const sql = `INSERT INTO ${edges} (parent_id, child_id) SELECT * FROM unnest($1::bigint[], $2::bigint[])`;
      write(sql, arraysOf(2, addedEdges));
    },

    // The rows exist, so this only updates. An upsert always finds them by their key, whatever the statistics say.
    async update(changed) {
      const sql = `${insert} ON CONFLICT (id) DO UPDATE SET ${NEW_MEMBER_STATUS}`;
      write(sql, arraysOf(MEMBER.length, changed.map(memberRowOf)));
    },

    async delete(ids) {
      write(`DELETE FROM ${members} WHERE id = ANY($1::bigint[])`, [ids]);
      write(`DELETE FROM ${edges} WHERE child_id = ANY($1::bigint[])`, [ids]);
    },

    get: (ids) => select(`${members} WHERE id = ANY($1::bigint[])`, [ids]),

    find: (workflowId, keys) =>
      select(
        `unnest($2::text[]) AS asked,
         LATERAL (SELECT * FROM ${members} WHERE key = asked AND workflow_id = $1 LIMIT 1) AS member`,
        [workflowId, keys],
      ),

    // With ANY the workflow stays part of the order, which only one index has. The planner could otherwise go by the ids.
    list: (workflowId, state, afterId, limit) =>
      select(
        `${members} WHERE workflow_id = ANY(ARRAY[$1::bigint]) AND state = $2 AND id > $3 ORDER BY workflow_id, id LIMIT $4`,
        [workflowId, state, afterId, limit],
      ),

    pending: (workflowId, limit) =>
      select(`${members} WHERE workflow_id = $1 AND is_pending LIMIT $2`, [workflowId, limit]),

    children: relatives("parent_id", "child_id"),
    parents: relatives("child_id", "parent_id"),
  };
}
