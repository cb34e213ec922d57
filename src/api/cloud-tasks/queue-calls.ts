import type { DescMessage, MessageInitShape, MessageShape } from "@bufbuild/protobuf";
import type { FieldMask } from "@bufbuild/protobuf/wkt";
import { ServiceError } from "../../core/errors.js";
import { withoutSecrets } from "../../core/push/http-target.js";
import { invalidRequest } from "../../core/tasks/checks.js";
import { quote } from "../../core/text.js";
import { describeDuration } from "../../core/time.js";
import type { Context } from "../../engine/context.js";
import { deleteQueue, purgeQueue } from "../../engine/queues/purge.js";
import { createQueue, reviseQueue, setPaused } from "../../engine/queues/queues.js";
import { getQueue, listQueues, type QueueReport } from "../../engine/tasks/inspect.js";
import { type Call, readableBy } from "../service.js";
import { Mask } from "./mask.js";
import { checkUnder, type QueuePath, readLocation, readQueuePath } from "./names.js";
import { type PageRequest, pageOfQueues } from "./queue-pages.js";
import { type GivenQueue, revisedSettings } from "./queue-settings.js";
import { type QueueView, queueView } from "./queue-view.js";

/** Converts between one API version's Queue message and the form that all versions share. */
export interface QueueDialect<Schema extends DescMessage> {
  readonly schema: Schema;
  read(queue: MessageShape<Schema>, mask: Mask): GivenQueue;
  write(view: QueueView, readMask: Mask): MessageInitShape<Schema>;
}

interface Named {
  readonly name: string;
}

interface Masked {
  readonly readMask?: FieldMask;
}

interface QueueCalls<Queue> {
  listQueues(
    request: PageRequest & Masked & { parent: string; filter: string },
    call: Call,
  ): Promise<{ queues: Queue[]; nextPageToken: string }>;
  getQueue(request: Named & Masked, call: Call): Promise<Queue>;
  createQueue(request: { parent: string; queue?: Queue & Named }): Promise<Queue>;
  updateQueue(request: { queue?: Queue & Named; updateMask?: FieldMask }): Promise<Queue>;
  deleteQueue(request: Named): Promise<Record<string, never>>;
  purgeQueue(request: Named): Promise<Queue>;
  pauseQueue(request: Named): Promise<Queue>;
  resumeQueue(request: Named): Promise<Queue>;
  getIamPolicy(): Promise<never>;
  setIamPolicy(): Promise<never>;
  testIamPermissions(): Promise<never>;
}

export function queueCalls<Schema extends DescMessage>(
  context: Context,
  { schema, read, write }: QueueDialect<Schema>,
): QueueCalls<MessageShape<Schema>> {
  const wholeQueue = new Mask("", schema);

  function message(location: string, report: QueueReport, mask: Mask<Schema>): MessageShape<Schema> {
    return mask.select(write(queueView(location, report, context.appHostname), mask));
  }

  async function describe({ location, queue }: QueuePath): Promise<MessageShape<Schema>> {
    return message(location, await getQueue(context, queue), wholeQueue);
  }

  async function change(name: string, work: (queue: string) => Promise<unknown>): Promise<MessageShape<Schema>> {
    const path = readQueuePath("name", name);
    await work(path.queue);
    return describe(path);
  }

  /**
   * Runs a create or an update, and returns the queue. Rewrites the error for a recently deleted name, because the
   * engine's message suggests `force`, which this API does not have.
   */
  async function define(path: QueuePath, work: () => Promise<void>): Promise<MessageShape<Schema>> {
    try {
      await work();
    } catch (error) {
      if (!(error instanceof ServiceError && error.reason === "TOMBSTONED_QUEUE")) throw error;
      const duration = `${describeDuration(context.policy.queueTombstoneMs)} (the server's queue_tombstone)`;
      throw new ServiceError(
        error.reason,
        `queue ${quote(path.queue)} was deleted within ${duration}; wait or use another name`,
      );
    }
    return describe(path);
  }

  return {
    async listQueues(request, call) {
      const location = readLocation("parent", request.parent);
      const mask = new Mask("read_mask", schema, request.readMask);
      const messageOf = (report: QueueReport): MessageShape<Schema> => message(location, report, wholeQueue);
      const readable = readableBy(call, await listQueues(context)).map((report) => shownTo(call, report));
      const { reports, nextPageToken } = pageOfQueues(readable, request, schema, messageOf);
      return { queues: reports.map((report) => message(location, report, mask)), nextPageToken };
    },

    async getQueue({ name, readMask }, call) {
      const { location, queue } = readQueuePath("name", name);
      const mask = new Mask("read_mask", schema, readMask);
      return message(location, shownTo(call, await getQueue(context, queue)), mask);
    },

    async createQueue({ parent, queue }) {
      readLocation("parent", parent);
      if (queue === undefined) throw invalidRequest("queue is required");
      const path = readQueuePath("queue.name", queue.name);
      checkUnder(parent, "queue.name", queue.name);
      const settings = revisedSettings(undefined, read(queue, wholeQueue), wholeQueue);
      return define(path, () => createQueue(context, path.queue, settings));
    },

    async updateQueue({ queue, updateMask }) {
      if (queue === undefined) throw invalidRequest("queue is required");
      const path = readQueuePath("queue.name", queue.name);
      const mask = new Mask("update_mask", schema, updateMask);
      const given = read(queue, mask);
      return define(path, () => reviseQueue(context, path.queue, (current) => revisedSettings(current, given, mask)));
    },

    async deleteQueue({ name }) {
      await deleteQueue(context, readQueuePath("name", name).queue);
      return {};
    },

    purgeQueue: ({ name }) => change(name, (queue) => purgeQueue(context, queue)),
    pauseQueue: ({ name }) => change(name, (queue) => setPaused(context, queue, true)),
    resumeQueue: ({ name }) => change(name, (queue) => setPaused(context, queue, false)),

    getIamPolicy: refuseIam,
    setIamPolicy: refuseIam,
    testIamPermissions: refuseIam,
  };
}

/** Only an admin may read the credentials in a queue's `http_target`, or search for them with a filter. */
function shownTo({ caller }: Call, report: QueueReport): QueueReport {
  const { queue } = report;
  const { httpTarget } = queue.settings;
  if (caller?.admin || httpTarget === undefined) return report;
  return { ...report, queue: { ...queue, settings: { ...queue.settings, httpTarget: withoutSecrets(httpTarget) } } };
}

async function refuseIam(): Promise<never> {
  throw new ServiceError(
    "UNIMPLEMENTED",
    "IAM policies belong to Google Cloud's accounts, which this server does not have",
  );
}
