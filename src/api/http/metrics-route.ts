import { create, type DescService } from "@bufbuild/protobuf";
import * as cron from "../../../gen/leasehold/v1/cron_service_pb.js";
import * as pb from "../../../gen/leasehold/v1/queue_service_pb.js";
import * as flows from "../../../gen/leasehold/v1/workflow_service_pb.js";
import type { Clock } from "../../core/runtime/clock.js";
import type { Metrics } from "../../engine/metrics.js";
import type { Health } from "../health.js";
import { familiesOf } from "../metrics.js";
import type { Handlers, ServedService } from "../service.js";
import type { Route } from "./routes.js";

interface MetricsParts {
  readonly metrics: Metrics;
  readonly clock: Clock;
  readonly health: Health;
}

/**
 * Serves Prometheus metrics. A scrape calls the API's handlers with the caller's own token, so it shows only what
 * that caller may read.
 */
export function metricsRoute(services: readonly ServedService[], { metrics, clock, health }: MetricsParts): Route {
  const handlers = handlersOf(services, pb.QueueService);
  const cronHandlers = handlersOf(services, cron.CronService);
  const workflowHandlers = handlersOf(services, flows.WorkflowService);
  return {
    method: "GET",
    path: "/metrics",
    async handle({ headers: { authorization } }, signal) {
      health.checkStarted();
      const call = { signal, authorization };
      const listed = await handlers.listQueues(create(pb.ListQueuesRequestSchema), call);
      const { queues } = create(pb.ListQueuesResponseSchema, listed);
      const account = await handlers.getStorage(create(pb.GetStorageRequestSchema), call);
      const storage = create(pb.GetStorageResponseSchema, account);
      const listedJobs = await cronHandlers.listCronJobs(create(cron.ListCronJobsRequestSchema), call);
      const { jobs } = create(cron.ListCronJobsResponseSchema, listedJobs);
      const summary = await workflowHandlers.summarizeWorkflows(create(flows.SummarizeWorkflowsRequestSchema), call);
      const workflows = create(flows.SummarizeWorkflowsResponseSchema, summary);
      const families = familiesOf({ queues, jobs, storage, workflows, metrics, now: clock.now() });
      // prom-client is loaded on the first scrape, so that it does not slow down startup. `aggregate` is used because
      // it builds a registry from values that are already computed.
      const { AggregatorRegistry } = await import("prom-client");
      const registry = AggregatorRegistry.aggregate([families.map((family) => ({ ...family, aggregator: "first" }))]);
      return { status: 200, headers: { "content-type": registry.contentType }, body: await registry.metrics() };
    },
  };
}

function handlersOf<Service extends DescService>(
  services: readonly ServedService[],
  service: Service,
): Handlers<Service> {
  return services.find(({ descriptor }) => descriptor === service)?.handlers as unknown as Handlers<Service>;
}
