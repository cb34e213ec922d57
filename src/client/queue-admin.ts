import { type Queue as QueueMessage, QueueMode, QueueService } from "../../gen/leasehold/v1/queue_service_pb.js";
import * as is from "./arguments.js";
import { queueInfoOf, tagSettingsOf } from "./queue-responses.js";
import * as check from "./shapes.js";
import { retryMessage } from "./task-spec.js";
import { durationOf } from "./time.js";
import { NOT_REPEATABLE, READ_ONLY, REPEATABLE } from "./transport/call.js";
import type { Transport } from "./transport/transport.js";
import type * as t from "./types.js";

const QUEUES = QueueService.method;

/** The calls on a queue as a whole. `Queue` adds those on its tasks. */
export class QueueAdmin {
  readonly name: string;
  readonly #transport: Transport;

  /** @internal */
  constructor(name: string, transport: Transport) {
    this.name = name;
    this.#transport = transport;
  }

  /** Returns the queue's settings, state and statistics. */
  get(options: t.CallOptions = {}): Promise<t.QueueInfo> {
    return this.#queueInfoCall("getQueue", options);
  }

  /**
   * Creates the queue, or replaces all its settings. Only `acl`, `flowControl`, `keepFinishedSeconds` and
   * `storageLimitBytes` stay as they are if they are left out.
   */
  async put(settings: t.QueueSettings = {}, options: t.ForceOptions = {}): Promise<t.QueueInfo> {
    check.queueSettings(settings, "settings");
    check.force(options, "options");
    const { mode, retry, acl, flowControl } = settings;
    const queue = {
      ...settings,
      name: this.name,
      mode: mode === "pull" ? QueueMode.PULL : QueueMode.PUSH,
      keepFinished: durationOf(settings.keepFinishedSeconds),
      storageLimitBytes: bigintOf(settings.storageLimitBytes),
      flowControl: flowControl && {
        ...flowControl,
        storageLimitBytesPerTag: bigintOf(flowControl.storageLimitBytesPerTag),
      },
      retry: retry && retryMessage(retry),
      acl: acl && { userEmails: acl.userEmails?.slice(), writerEmails: acl.writerEmails?.slice() },
    };
    const response = await this.#transport.unary(QUEUES.putQueue, { queue, force: options.force }, REPEATABLE, options);
    return queueInfoOf(response.queue as QueueMessage);
  }

  pause(options: t.CallOptions = {}): Promise<t.QueueInfo> {
    return this.#queueInfoCall("pauseQueue", options);
  }

  resume(options: t.CallOptions = {}): Promise<t.QueueInfo> {
    return this.#queueInfoCall("resumeQueue", options);
  }

  /**
   * Replaces the settings that one tag of a fair queue has of its own, at once. `{}` clears them. They outlast the tag's
   * tasks, a purge and the queue file. An empty tag stands for the tasks that have none.
   */
  async putTagSettings(tag: string, settings: t.TagSettings, options: t.CallOptions = {}): Promise<t.TagSettings> {
    is.text(tag, "tag");
    check.tagSettings(settings, "settings");
    is.callOptions(options, "options");
    const request = {
      queue: this.name,
      tag,
      settings: { ...settings, storageLimitBytes: bigintOf(settings.storageLimitBytes) },
    };
    return tagSettingsOf((await this.#transport.unary(QUEUES.putTagSettings, request, REPEATABLE, options)).settings);
  }

  /** Returns a page of the tags that have settings of their own, whether or not they have tasks. */
  async listTagSettings(options: t.ListTagSettingsOptions = {}): Promise<t.TagSettingsPage> {
    check.listTagSettings(options, "options");
    const request = { queue: this.name, tag: options.tag, pageSize: options.pageSize, pageToken: options.pageToken };
    const { tags, nextPageToken } = await this.#transport.unary(QUEUES.listTagSettings, request, READ_ONLY, options);
    return { tags: tags.map(({ tag, settings }) => ({ tag, settings: tagSettingsOf(settings) })), nextPageToken };
  }

  /** Removes every task, and resolves with the number removed. */
  async purge(options: t.CallOptions = {}): Promise<number> {
    is.callOptions(options, "options");
    return Number(
      (await this.#transport.unary(QUEUES.purgeQueue, { name: this.name }, NOT_REPEATABLE, options)).purged,
    );
  }

  /** Removes the queue itself, with its tasks. */
  async deleteQueue(options: t.CallOptions = {}): Promise<void> {
    is.callOptions(options, "options");
    await this.#transport.unary(QUEUES.deleteQueue, { name: this.name }, NOT_REPEATABLE, options);
  }

  async #queueInfoCall(rpc: "getQueue" | "pauseQueue" | "resumeQueue", options: t.CallOptions): Promise<t.QueueInfo> {
    is.callOptions(options, "options");
    // The three RPCs have requests and responses of the same shape.
    const method = QUEUES[rpc] as typeof QUEUES.getQueue;
    const rules = rpc === "getQueue" ? READ_ONLY : REPEATABLE;
    const { queue } = await this.#transport.unary(method, { name: this.name }, rules, options);
    return queueInfoOf(queue as QueueMessage);
  }
}

function bigintOf(bytes: number | undefined): bigint | undefined {
  return bytes === undefined ? undefined : BigInt(bytes);
}
