import type { AdminService } from "../../../gen/leasehold/v1/admin_service_pb.js";
import type * as pb from "../../../gen/leasehold/v1/queue_service_pb.js";
import { readQueueFile } from "../../config/queue-file.js";
import { ServiceError, SetupError } from "../../core/errors.js";
import { VERSION } from "../../core/runtime/version.js";
import { invalidRequest } from "../../core/tasks/checks.js";
import type { Context } from "../../engine/context.js";
import { applyConfig } from "../../engine/queues/apply-config.js";
import { deleteQueue, purgeQueue } from "../../engine/queues/purge.js";
import { putQueue, setPaused } from "../../engine/queues/queues.js";
import { listTagSettings, putTagSettings } from "../../engine/queues/tag-settings.js";
import { getQueue, getStorage, listQueues } from "../../engine/tasks/inspect.js";
import { type Handlers, queueName, readableBy, type StreamHandlers } from "../service.js";
import { changeMessage, queueMessage, readQueueSettings, readTagSettings } from "./queue-messages.js";
import { tagSettingsMessage } from "./task-messages.js";

/** The additions since version 0.1.0. queue_service.proto says what each name covers. */
const FEATURES = ["failure_handling", "flow_control"];

export function queueHandlers(context: Context): Handlers<typeof pb.QueueService> {
  const describe = async (name: string): Promise<{ queue: ReturnType<typeof queueMessage> }> => ({
    queue: queueMessage(await getQueue(context, queueName(name))),
  });

  return {
    async applyConfig({ content, dryRun, force }) {
      const { config, isEmpty, warnings } = readContent(content);
      const changes = isEmpty ? [] : await applyConfig(context, config, { dryRun, force });
      const unapplied = changes.filter(({ isWarning }) => isWarning).map(({ description }) => description);
      return {
        changes: changes.filter(({ isWarning }) => !isWarning).map(changeMessage),
        warnings: [...warnings, ...unapplied],
      };
    },

    async putQueue({ queue, force }) {
      if (queue === undefined) throw invalidRequest("queue is required");
      const options = {
        force,
        keepsFlowControl: queue.flowControl === undefined,
        keepsKeepFinished: queue.keepFinished === undefined,
        keepsStorageLimit: queue.storageLimitBytes === undefined,
        opensToAll: queue.openToAll,
      };
      await putQueue(context, queueName(queue.name), readQueueSettings(queue), options);
      return describe(queue.name);
    },

    listQueues: async (_, call) => ({ queues: readableBy(call, await listQueues(context)).map(queueMessage) }),

    getQueue: ({ name }) => describe(name),

    async pauseQueue({ name }) {
      await setPaused(context, queueName(name), true);
      return describe(name);
    },

    async resumeQueue({ name }) {
      await setPaused(context, queueName(name), false);
      return describe(name);
    },

    purgeQueue: async ({ name }) => ({ purged: BigInt(await purgeQueue(context, queueName(name))) }),

    async deleteQueue({ name }) {
      await deleteQueue(context, queueName(name));
      return {};
    },

    async putTagSettings({ queue, tag, settings }) {
      const own = readTagSettings(settings);
      await putTagSettings(context, queueName(queue), tag, own);
      return { settings: tagSettingsMessage(own ?? {}) };
    },

    async listTagSettings({ queue, tag, pageSize, pageToken }) {
      const { tags, nextPageToken } = await listTagSettings(context, {
        queue: queueName(queue),
        tag,
        pageSize,
        pageToken,
      });
      return { tags: tags.map(({ tag, own }) => ({ tag, settings: tagSettingsMessage(own) })), nextPageToken };
    },

    getServerInfo: async () => ({ version: VERSION, features: FEATURES }),

    async getStorage() {
      const { usedBytes, limitBytes, failedBytes, finishedBytes } = await getStorage(context);
      return {
        usedBytes: BigInt(usedBytes),
        limitBytes: BigInt(limitBytes),
        failedBytes: BigInt(failedBytes),
        failedLimitBytes: BigInt(context.policy.failedStorageLimitBytes),
        finishedBytes: BigInt(finishedBytes),
        finishedLimitBytes: BigInt(context.policy.finishedStorageLimitBytes),
      };
    },
  };
}

function readContent(content: Uint8Array): ReturnType<typeof readQueueFile> {
  try {
    return readQueueFile(content, "content");
  } catch (error) {
    throw error instanceof SetupError ? new ServiceError("INVALID_CONFIG", error.message) : error;
  }
}

export function adminStreams({ store }: Context): StreamHandlers<typeof AdminService> {
  return {
    async *backupStore(_request, { signal }) {
      for await (const { data, totalBytes } of store.backup(signal)) yield { data, totalBytes: BigInt(totalBytes) };
    },
  };
}
