import { isDeepStrictEqual } from "node:util";
import { AdminService } from "../gen/leasehold/v1/admin_service_pb.js";
import { CronService } from "../gen/leasehold/v1/cron_service_pb.js";
import { QueueService } from "../gen/leasehold/v1/queue_service_pb.js";
import { ScheduleService } from "../gen/leasehold/v1/schedule_service_pb.js";
import { TaskService } from "../gen/leasehold/v1/task_service_pb.js";
import { WorkflowService } from "../gen/leasehold/v1/workflow_service_pb.js";
import { Access } from "./api/access/access.js";
import { Acls } from "./api/access/acls.js";
import { guarded } from "./api/access/guarded.js";
import { type AppEngineOptions, checkAppEngineOptions, serveAppEngine } from "./api/app-engine/port.js";
import { restRoutes } from "./api/cloud-tasks/rest/routes.js";
import { cloudTasksServices } from "./api/cloud-tasks/services.js";
import { serveGrpc } from "./api/grpc/grpc-server.js";
import { Health } from "./api/health.js";
import { consoleRoutes } from "./api/http/console.js";
import { serveHttp } from "./api/http/http-server.js";
import { keyRoutes } from "./api/http/key-routes.js";
import { metricsRoute } from "./api/http/metrics-route.js";
import { rpcRoutes } from "./api/http/rpc-routes.js";
import { hostAndPort, type Tls } from "./api/listener.js";
import { type ServedService, served } from "./api/service.js";
import { cronHandlers } from "./api/v1/cron-service.js";
import { adminStreams, queueHandlers } from "./api/v1/queue-service.js";
import { scheduleHandlers } from "./api/v1/schedule-service.js";
import { taskHandlers } from "./api/v1/task-service.js";
import { workflowHandlers } from "./api/v1/workflow-service.js";
import { withBackpressure } from "./api/with-backpressure.js";
import { RequestBudget } from "./backpressure/request-budget.js";
import { ResponseBudget } from "./backpressure/response-budget.js";
import type { Policy } from "./core/limits.js";
import type { Addresses } from "./core/push/target.js";
import { UrlGuard } from "./core/push/url-guard.js";
import type { AppConfig } from "./core/queues/app-config.js";
import type { Principal } from "./core/queues/principal.js";
import type { QueueConfig } from "./core/queues/queue.js";
import { Background } from "./core/runtime/background.js";
import type { Clock } from "./core/runtime/clock.js";
import type { Log } from "./core/runtime/log.js";
import { createContext } from "./engine/context.js";
import { FailureLog } from "./engine/failure-log.js";
import { startMaintenance } from "./engine/maintenance/maintenance.js";
import { LeaseWaiters } from "./engine/pull/lease-waiters.js";
import { type HeldLease, lengthenLeases } from "./engine/pull/modify-leases.js";
import { applyCronJobs, correctCronPlans } from "./engine/push/cron.js";
import { postponedTasksScan } from "./engine/push/push-leases.js";
import { applyConfig } from "./engine/queues/apply-config.js";
import { ensureDefaultQueue } from "./engine/queues/queues.js";
import { SendRights } from "./engine/queues/send-rights.js";
import { readAwaitedTasks } from "./engine/tasks/wait-task.js";
import { Waiters } from "./engine/waiters.js";
import { readAwaitedWorkflows } from "./engine/workflows/inspect.js";
import { Dispatcher } from "./push/dispatcher.js";
import { Router } from "./push/routing.js";
import { Signer, type SigningOptions } from "./push/signer.js";
import { withFullDiskLog } from "./store/full-disk-log.js";
import { describeStore, openStore } from "./store/open.js";
import { IN_MEMORY, type Store } from "./store/store.js";

export type { HeldLease };

export interface LaunchOptions {
  /** The location of the store, or a store that is already open. */
  readonly store: string | Store;
  readonly host: string;
  readonly port: number;
  readonly httpPort: number;
  /** If this is given, the server has a third port, for App Engine's SDKs. */
  readonly appEngine?: AppEngineOptions;
  /** Further host names, in lower case, under which the HTTP port accepts requests. */
  readonly allowHosts?: readonly string[];
  /** The identities that may call the server. By default there are none, and no call needs a token. */
  readonly principals?: readonly Principal[];
  readonly allowUnauthenticated?: boolean;
  readonly tls?: Tls;
  readonly addresses: Addresses;
  /** The URL prefixes to which HTTP tasks may be sent. */
  readonly allowUrls: readonly URL[];
  /** Whether an enqueue through Cloud Tasks creates a missing queue. */
  readonly createQueues?: boolean;
  readonly signing: SigningOptions;
  readonly policy: Policy;
  readonly app: AppConfig;
  readonly clock: Clock;
  readonly log: Log;
}

export interface RunningServer {
  /** The gRPC port's `host:port`. */
  readonly address: string;
  readonly httpUrl: string;
  readonly port: number;
  readonly httpPort: number;
  readonly appEngineAddress?: string;
  readonly appEnginePort?: number;
  /** Applies a new configuration. If its queues are refused, nothing changes. */
  apply(app: AppConfig): Promise<void>;
  /** Replaces the principals, and ends the streams and long polls of callers that are not in the new list. */
  replacePrincipals(principals: readonly Principal[]): Promise<void>;
  /** Replaces the addresses of services and the allowed URLs. The app domain must stay the same. */
  replaceDestinations(addresses: Addresses, allowUrls: readonly URL[]): void;
  /** Starts no push request while `work` runs, so that none is sent under a configuration that is half applied. */
  holdPushesDuring<T>(work: () => Promise<T>): Promise<T>;
  /** Gives the gRPC and HTTP ports new certificates for their new connections. */
  replaceTls(tls: Tls): void;
  /** Resolves when the background work that is due has been done. It does not wait for push handlers. */
  settled(): Promise<void>;
  /** This and `lengthenLeases` let a test server move its clock without taking the leases of workers. */
  onWorkerLease(listener: LeaseWaiters["onWorkerLease"]): void;
  lengthenLeases(leases: readonly HeldLease[], ms: number, moveClock: () => void): Promise<HeldLease[]>;
  /** Returns the earliest next run of any schedule, at which a test server's clock stops on its way. */
  nextScheduledRun(): Promise<number | null>;
  load(): { waitingLeases: number; taskWaits: number; pushRequests: number };
  stop(): Promise<void>;
}

/** Connects the parts of a server and starts them. If a part cannot start, those already started are stopped. */
export async function launchServer(options: LaunchOptions): Promise<RunningServer> {
  const { host, allowHosts = [], tls, policy, clock, log } = options;
  let { addresses } = options;
  let dispatchRules = options.app.dispatch;
  const access = new Access(options);
  if (options.appEngine) checkAppEngineOptions(options.appEngine, access, options.allowUnauthenticated);
  const { diskReserveBytes } = policy;
  const opened =
    typeof options.store === "string" ? await openStore(options.store, { clock, diskReserveBytes }) : options.store;
  const store = withFullDiskLog(opened, log, clock);
  const urlGuard = new UrlGuard(host, options.allowUrls, () => access.isOpen);
  const failureLog = new FailureLog(log, clock);
  const router = new Router(addresses, dispatchRules);
  const sendRights = new SendRights(clock, () => access.principals, router);
  const context = createContext({
    store,
    clock,
    policy,
    appHostname: addresses.appDomain?.hostname,
    urlGuard,
    failureLog,
    sendRights,
  });
  const acls = new Acls(store, clock);
  const health = new Health();
  store.onOutage((cause) => {
    health.setHasStore(cause === undefined);
    if (cause === undefined) log.info({}, "the database is back");
    else log.error({ cause }, "the database is away");
  });
  const background = new Background(clock, log);
  const leaseWaiters = new LeaseWaiters(context, background);
  const taskWaiters = new Waiters(context, background, readAwaitedTasks);
  const workflowWaiters = new Waiters(context, background, readAwaitedWorkflows);
  let httpUrl: string;
  const signer = new Signer(store, options.signing, () => httpUrl);
  const dispatcher = new Dispatcher({ context, router, signer, background, log });
  const postponed = postponedTasksScan(context, (queue, task) => dispatcher.blockedReason(queue, task));
  const postponedSearch = background.loop("finding tasks that have gained an address", async () =>
    (await postponed.step()) ? 0 : undefined,
  );
  const shared = {
    host,
    access,
    tls,
    health,
    requestBudget: new RequestBudget(),
    responseBudget: new ResponseBudget(),
    log,
  };
  const protect = (service: ServedService): ServedService =>
    guarded(withBackpressure(service, shared.responseBudget, clock), access, acls, log);
  const engine = { context, leaseWaiters, taskWaiters, dispatcher };
  const cloudTasks = cloudTasksServices(engine, protect, options);
  const services = [
    protect(served(TaskService, taskHandlers(engine))),
    protect(served(WorkflowService, workflowHandlers({ context, workflowWaiters, dispatcher }))),
    protect(served(ScheduleService, scheduleHandlers(context))),
    protect(served(QueueService, queueHandlers(context))),
    protect(served(CronService, cronHandlers(context, dispatcher))),
    protect(served(AdminService, {}, adminStreams(context))),
    ...cloudTasks.versions,
  ];

  const started: (() => Promise<void>)[] = [postponedSearch.stop];
  let stopped: Promise<void> | undefined;
  function stop(): Promise<void> {
    stopped ??= (async () => {
      health.enter("stopping");
      leaseWaiters.stopWaiting();
      await Promise.all([taskWaiters.stop(), workflowWaiters.stop()]);
      // The ports close after the dispatcher stops, because a push handler that is finishing may still enqueue.
      await dispatcher.stop(policy.shutdownGraceMs);
      await Promise.all(started.map((stopPart) => stopPart()));
      await background.settled();
      await store.close().finally(() => failureLog.flush());
    })();
    return stopped;
  }

  async function applyQueues(config: QueueConfig): Promise<void> {
    // `force` is always on, because a queue file has no way to ask for it. Otherwise a file that lists a recently
    // deleted queue would keep the server from starting until the queue's tombstone expires (a week by default).
    const changes = await applyConfig(context, config, { dryRun: false, force: true });
    await acls.changed();
    for (const { kind, description, isWarning } of changes)
      log[isWarning || kind === "disabled" ? "warn" : "info"]({}, description);
  }

  function reroute(hasChanged: boolean): void {
    dispatcher.reroute(new Router(addresses, dispatchRules));
    if (!hasChanged) return;
    postponed.restart();
    postponedSearch.wake();
  }

  async function apply({ queues, dispatch, cron }: AppConfig): Promise<void> {
    // The queues are applied first, because only they can be refused on account of what the store holds.
    if (queues !== undefined) await applyQueues(queues);
    const hasNewRules = !isDeepStrictEqual(dispatch, dispatchRules);
    dispatchRules = dispatch;
    reroute(hasNewRules);
    if (cron !== undefined) await applyCronJobs(context, cron);
  }

  try {
    // The ports are opened first, so that a server that cannot open one fails before it has changed any queue.
    const routes = [
      ...rpcRoutes(services, shared),
      ...restRoutes(cloudTasks, shared),
      metricsRoute(services, { metrics: context.metrics, clock, health }),
      ...keyRoutes(signer),
      ...consoleRoutes(),
    ];
    const http = await serveHttp(routes, { ...shared, allowHosts, port: options.httpPort });
    started.push(http.close);
    httpUrl = `${tls ? "https" : "http"}://${hostAndPort(host, http.port)}`;
    urlGuard.reserve(http.port);
    const grpc = await serveGrpc(services, { ...shared, port: options.port });
    started.push(grpc.close);
    urlGuard.reserve(grpc.port);
    const appEngineParts = { ...shared, allowHosts, acls, clock, context, leaseWaiters, addresses: () => addresses };
    const appEngine = options.appEngine && (await serveAppEngine(options.appEngine, appEngineParts));
    if (appEngine) {
      started.push(appEngine.close);
      urlGuard.reserve(appEngine.port, options.appEngine?.host);
    }
    const isNewStore = await ensureDefaultQueue(context);
    if (isNewStore && typeof options.store === "string" && options.store !== IN_MEMORY) {
      log.info({ store: await describeStore(options.store) }, "created a new store, which has no tasks");
    }
    await apply(options.app);
    await correctCronPlans(context);
    started.push(...startMaintenance(context, background).map((loop) => loop.stop));
    await dispatcher.start();
    health.enter("running");
    return {
      address: hostAndPort(host, grpc.port),
      httpUrl,
      port: grpc.port,
      httpPort: http.port,
      appEngineAddress: appEngine?.address,
      appEnginePort: appEngine?.port,
      apply,
      async replacePrincipals(principals): Promise<void> {
        access.replace(principals);
        await acls.changed();
      },
      replaceDestinations(newAddresses, allowUrls): void {
        addresses = newAddresses;
        urlGuard.replacePrefixes(allowUrls);
        reroute(true);
      },
      holdPushesDuring: (work) => dispatcher.holdDuring(work),
      replaceTls(renewed): void {
        for (const listener of [http, grpc]) listener.replaceTls(renewed);
      },
      onWorkerLease(listener): void {
        leaseWaiters.onWorkerLease = listener;
      },
      lengthenLeases: (leases, ms, moveClock) => lengthenLeases(context, leases, ms, moveClock),
      nextScheduledRun: () => context.scheduler.nextRun(),
      settled: () => background.settled(),
      load: () => ({
        waitingLeases: leaseWaiters.waiting,
        taskWaits: taskWaiters.waiting + workflowWaiters.waiting,
        pushRequests: dispatcher.requests,
      }),
      stop,
    };
  } catch (error) {
    await stop();
    throw error;
  }
}
