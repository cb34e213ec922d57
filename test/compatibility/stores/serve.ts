import { CronService } from "../../../gen/leasehold/v1/cron_service_pb.js";
import { QueueService } from "../../../gen/leasehold/v1/queue_service_pb.js";
import { ScheduleService } from "../../../gen/leasehold/v1/schedule_service_pb.js";
import { TaskService } from "../../../gen/leasehold/v1/task_service_pb.js";
import { WorkflowService } from "../../../gen/leasehold/v1/workflow_service_pb.js";
import { CloudTasks } from "../../../gen-google/google/cloud/tasks/v2/cloudtasks_pb.js";
import { Leasehold } from "../../../src/client/index.js";
import { type ServerOptions, settingsOf } from "../../../src/config/options.js";
import type { AppConfig } from "../../../src/core/queues/app-config.js";
import { ManualClock } from "../../../src/core/runtime/clock.js";
import { launchOptions } from "../../../src/embedding/launch.js";
import { launchServer } from "../../../src/server.js";
import { clientOf, openChannel } from "../../support/rpc.js";

/** A time counted from the making of a sample store. */
export const atSecond = (second: number): Date => new Date(Date.UTC(2030, 0, 1) + second * 1000);

/** What the server chose at random and told its callers, which a later version must honour. */
export interface Receipts {
  leaseToken: string;
  generatedName: string;
  publicKeys: object[];
  issuer: string;
}

export type Served = Awaited<ReturnType<typeof serve>>;

/** The real server on a given store, with a clock that stands at `now`. */
export async function serve(options: ServerOptions, now: Date, app: AppConfig = {}) {
  const settings = await settingsOf({ port: 0, httpPort: 0, shutdownGrace: "0s", ...options });
  const clock = new ManualClock(now.getTime());
  const errors: string[] = [];
  const ignore = () => {};
  const log = { debug: ignore, info: ignore, warn: ignore, error: (_: object, text: string) => void errors.push(text) };
  const server = await launchServer(launchOptions(settings, app, clock, log));
  const client = new Leasehold({ address: server.address });
  const channel = openChannel(server.address);
  const wellKnown = async (name: string) => (await fetch(`${server.httpUrl}/.well-known/${name}`)).json();
  return {
    client,
    tasks: clientOf(TaskService, channel),
    queues: clientOf(QueueService, channel),
    workflows: clientOf(WorkflowService, channel),
    schedules: clientOf(ScheduleService, channel),
    cron: clientOf(CronService, channel),
    cloudTasks: clientOf(CloudTasks, channel),
    errors,
    identity: async () => ({
      publicKeys: (await wellKnown("jwks.json")).keys,
      issuer: (await wellKnown("openid-configuration")).issuer,
    }),
    async advance(seconds: number) {
      await server.settled();
      clock.advance(seconds * 1000);
      await server.settled();
    },
    async stop() {
      await client.close();
      channel.close();
      await server.stop();
    },
  };
}
