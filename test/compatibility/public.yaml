# Every public name but those of the protos, each with its parts, separated by spaces. All of it must work for ever:
# never take a word out, and add one only when you mean to keep it. "?" marks what is optional, "=" a flag's value.

package:
  exports: . ./client ./testing ./proto/* ./package.json
  bin: leasehold

leasehold:
  value startServer: ""
  type Server: address httpUrl reload stop appEngineAddress?
  type ServerOptions: app? queues? dispatch? cron? store? host? port? httpPort? allowUnauthenticated? tlsCert? tlsKey?
    tlsClientCa? services? appDomain? allowUrls? allowHosts? signRequests? issuer? logLevel? logFormat? etaHorizon?
    taskTombstone? queueTombstone? failedRetention? failedStorageLimit? diskReserve? shutdownGrace? config?
    principals? appEnginePort? appEngineHost? appEnginePrincipal? createQueues? pushProxy? finishedStorageLimit?

leasehold/client:
  class LeaseholdError: name reason code results taskName?
  class Leasehold: queue enqueueAll applyConfig listQueues getStorage listCronJobs runCronJob close getServerInfo
    stopOnSignals confirmPushRequest createWorkflow workflow listWorkflows listSchedules work
  value readTaskHeaders: ""
  type TaskHeaders: queue name namespace retryCount executionCount eta previousResponse retryReason tag? workflow?
    workflowKey?
  type VerifyOptions: serverUrl audience
  value verifyTaskHeaders: ""
  type Queue: name enqueue enqueueAll leaseTasks modifyLease modifyLeases deleteTask deleteTasks work workBatches
    getTask listTasks runTask retryFailedTasks get put pause resume purge deleteQueue failTask failTasks rescheduleTask
    deleteFailedTasks summarizeTasks listTags run wait cancelTask cancelTasks
    putTagSettings listTagSettings putSchedule getSchedule deleteSchedule runSchedule listSchedules
  class Deferred: path handler defer taskSpec currentTask currentWorkflow results
  class PermanentTaskFailure: name
  class RetryLater: name seconds
  type DeferOptions: queue? url? eta? name? countdownSeconds? namespace? retry? headers? target? source?
    dispatchDeadlineSeconds? timeoutSeconds? signal? tag? priority? dedupKey? onDuplicate? httpUrl? keepSeconds?
    metadata?
  type DeferredOptions: queue? secret? verify? onError?
  value openPostgresOutbox: ""
  type PostgresOutbox: add relay listRefused retryRefused discardRefused
  value openSqliteOutbox: ""
  type SqliteOutbox: add relay listRefused retryRefused discardRefused
  type OutboxTaskSpec: url? eta? payload? json? params? method? tag? countdownSeconds? namespace? retry? headers?
    target? source? dispatchDeadlineSeconds? priority? dedupKey? onDuplicate? httpUrl? keepSeconds? metadata?
  type RefusedTask: name queue spec reason message
  type Relay: stop
  type RelayOptions: pollSeconds? onError?
  type TlsOptions: ca? cert? key?
  type ClientOptions: address? token? tls? namespace? source? timeoutSeconds?
  type CallOptions: timeoutSeconds? signal?
  type EnqueueAllOptions: atomic? timeoutSeconds? signal?
  type HttpMethod: '"POST" "GET" "HEAD" "PUT" "DELETE" "PATCH" "OPTIONS"'
  type RetryParameters: taskRetryLimit? taskAgeLimitSeconds? minBackoffSeconds? maxBackoffSeconds? maxDoublings?
  type TaskSpec: name? payload? json? params? eta? countdownSeconds? namespace? retry? tag? method? url? headers?
    target? source? dispatchDeadlineSeconds? priority? dedupKey? onDuplicate? httpUrl? keepSeconds? metadata?
  type EnqueuedTask: name eta deduplicated?
  type LeaseOptions: maxTasks? leaseSeconds? waitSeconds? tag? groupByTag? timeoutSeconds? signal?
  type ModifyLeaseOptions: unused? timeoutSeconds? signal? progress?
  type FailTaskOptions: error? retryAfterSeconds? permanent? timeoutSeconds? signal?
  type FailTaskResult: state eta
  type RescheduleOptions: eta? countdownSeconds? timeoutSeconds? signal?
  type QueueSummary: scheduled due leased failed errors errorsSampled completed cancelled blocked skipped
  type ServerInfo: version features
  type Lease: name leaseToken
  type LeasedTask: queue tag namespace attempt leaseExpires name leaseToken payload text json priority runAlone
    isLastAttempt metadata isKept setProgress progress progressBytes workflow workflowKey results
  type TaskState: '"failed" "scheduled" "due" "leased" "completed" "cancelled" "blocked" "skipped"'
  type TaskResult: name result text json
  type SavedProgress: progress progressBytes
  type WaitOptions: timeoutSeconds? signal? onProgress?
  type DeleteTaskOptions: result? timeoutSeconds? signal?
  type CancelTasksOptions: tag timeoutSeconds? signal?
  type Attempt: started ended httpStatus outcome
  type TaskSummary: queue name state tag namespace eta created sizeBytes attempts lastAttempt leaseExpires failedAt
    waitingReason retry method url headers target source dispatchDeadlineSeconds payloadPreview? priority dedupKey
    httpUrl started finishedAt resultSize resultError keepSeconds metadata progress progressBytes workflow workflowKey
  type Task: queue name state tag namespace eta created sizeBytes attempts lastAttempt leaseExpires failedAt
    waitingReason retry method url headers target source dispatchDeadlineSeconds payload text json attemptHistory
    payloadPreview? priority dedupKey httpUrl started finishedAt resultSize resultError keepSeconds metadata progress
    progressBytes result resultJson workflow workflowKey
  type ListTasksOptions: state? tag? pageSize? pageToken? newestFirst? payloadPreviews? timeoutSeconds? signal?
  type TaskPage: tasks nextPageToken
  type Acl: userEmails? writerEmails?
  type QueueSettings: mode? ratePerSecond? bucketSize? maxConcurrentRequests? target? retry? acl? flowControl?
    openToAll? keepFinishedSeconds? storageLimitBytes?
  type FlowControl: leaseRatePerSecond? maxLeasedTasks? fair? maxConcurrentPerTag? ratePerTagPerSecond? ordered?
    maxTasksPerTag? storageLimitBytesPerTag?
  type TagList: tags counting
  type TagStats: tag waiting leased waitingReason blocked bytes maxTasks? storageLimitBytes? settings?
  type TagSettings: paused? maxConcurrent? ratePerSecond? maxTasks? storageLimitBytes?
  type TagSettingsPage: tags nextPageToken
  type ListTagSettingsOptions: tag? pageSize? pageToken? timeoutSeconds? signal?
  type ListTagsOptions: limit? timeoutSeconds? signal?
  type ForceOptions: force? timeoutSeconds? signal?
  type FailedTasksOptions: tag? timeoutSeconds? signal?
  type SummarizeOptions: tag? timeoutSeconds? signal?
  type TaskOrName: name leaseToken?
  type TaskCount: tasks capped
  type ErrorGroup: error failed retrying latestTask latestTime tag
  type Payload: payload text json
  type Jsonified: ""
  type QueueStats: tasks leased failed bytes oldestEta doneLastMinute doneLastHour enforcedRate waitingReason retrying
    errorsLastMinute finishedBytes blocked
  type QueueInfo: name state listedInFile settings stats
  type ApplyConfigOptions: dryRun? force? timeoutSeconds? signal?
  type ConfigChange: queue kind description
  type AppliedConfig: changes warnings
  type StorageUsage: usedBytes limitBytes failedBytes failedLimitBytes finishedBytes finishedLimitBytes
  type CronJob: name url schedule timezone target description retry running nextRun lastRun waitingReason
    attemptDeadlineSeconds? lastSuccess?
  type TaskHandler: ""
  type BatchHandler: ""
  type WorkOptions: concurrency? leaseSeconds? tag? minBackoffSeconds? maxBackoffSeconds? onError?
    handlerTimeoutSeconds? lookAhead?
  type WorkBatchesOptions: maxTasks? concurrency? leaseSeconds? tag? minBackoffSeconds? maxBackoffSeconds? onError?
    handlerTimeoutSeconds? lookAhead?
  type Worker: stop
  type StopOptions: graceSeconds?
  type Workflow: name get wait add tasks results cancel retry
  type OnFinishSpec: queue? url? eta? payload? json? params? method? name? countdownSeconds? namespace? retry? tag?
    priority? keepSeconds? metadata? httpUrl? headers? target? source? dispatchDeadlineSeconds?
  type WorkflowTaskSpec: key after? always? queue? url? eta? payload? json? params? method? name? countdownSeconds?
    namespace? retry? tag? priority? keepSeconds? metadata? httpUrl? headers? target? source? dispatchDeadlineSeconds?
  type WorkflowSpec: name? tasks? onFinish? open? keepSeconds?
  type AddTasksOptions: close? timeoutSeconds? signal?
  type WorkflowState: '"failed" "completed" "cancelled" "running"'
  type WorkflowInfo: name state total completed failed cancelled skipped open created finishedAt keepSeconds onFinish
  type ListWorkflowsOptions: state? pageSize? pageToken? timeoutSeconds? signal?
  type WorkflowPage: workflows nextPageToken
  type WorkflowResultsOptions: before? timeoutSeconds? signal?
  type WorkflowTasksOptions: state? results? afterKeys? pageSize? pageToken? before? timeoutSeconds? signal?
  type WorkflowTask: after result resultJson workflow workflowKey state waitingReason resultSize resultError url? eta?
    queue? method? name? namespace? retry? tag? priority? dedupKey? keepSeconds? metadata? httpUrl? headers? target?
    source? dispatchDeadlineSeconds? created? sizeBytes? attempts? lastAttempt? payloadPreview? leaseExpires? failedAt?
    started? finishedAt? progress? progressBytes?
  type WorkflowTaskPage: tasks nextPageToken
  type WorkflowResult: json name result text
  type ScheduledTaskSpec: url? payload? json? params? method? namespace? retry? tag? priority? dedupKey? onDuplicate?
    keepSeconds? metadata? httpUrl? headers? target? source? dispatchDeadlineSeconds?
  type ScheduleSpec: name cron timezone? task? paused? allowOverlap? skipMissed?
  type ScheduleStatus: queue nextRuns lastRun lastTask skippedRuns skippedInARow waitingReason fromFile owner
  type Schedule: task cron name timezone paused allowOverlap skipMissed queue nextRuns lastRun lastTask skippedRuns
    skippedInARow waitingReason fromFile owner
  type PutScheduleOptions: dryRun? timeoutSeconds? signal?
  type ScheduleRun: schedule skipped
  type ListSchedulesOptions: pageSize? pageToken? timeoutSeconds? signal?
  type SchedulePage: schedules nextPageToken

leasehold/testing:
  type PushOutcome: queue name url succeeded failure? tag?
  value startTestServer: ""
  type TestServer: address httpUrl client now advance tasks runDueTasks reset stop appEngineAddress?
  type TestServerOptions: queues? now? host? port? httpPort? allowUnauthenticated? services? appDomain? allowUrls?
    createQueues? pushProxy?
    allowHosts? signRequests? issuer? logLevel? logFormat? etaHorizon? taskTombstone? queueTombstone? failedRetention?
    failedStorageLimit? finishedStorageLimit? diskReserve? shutdownGrace? appEnginePort? appEngineHost?

commands:
  leasehold: -V --version
  leasehold serve: --app= --queues= --dispatch= --cron= --store= --host= --port= --http-port= --allow-unauthenticated
    --app-engine-port= --create-queues --finished-storage-limit=
    --tls-cert= --tls-key= --tls-client-ca= --service= --app-domain= --allow-url= --allow-host= --log-level=
    --log-format= --config=
  leasehold check: <PATH> --json --strict
  leasehold apply: <FILE> --dry-run --force --json --address= --tls --ca= --cert= --key= --timeout=
  leasehold queues: ""
  leasehold queues list: --json --address= --tls --ca= --cert= --key= --timeout=
  leasehold queues show: <QUEUE> --json --address= --tls --ca= --cert= --key= --timeout=
  leasehold queues tags: <QUEUE> --limit= --json --address= --tls --ca= --cert= --key= --timeout=
  leasehold queues tag: <QUEUE> [TAG] --pause --resume --max-concurrent= --rate= --max-tasks= --storage-limit= --clear --json --address= --tls --ca= --cert= --key= --timeout=
  leasehold queues pause: <QUEUE> --json --address= --tls --ca= --cert= --key= --timeout=
  leasehold queues resume: <QUEUE> --json --address= --tls --ca= --cert= --key= --timeout=
  leasehold queues purge: <QUEUE> -y --yes --json --address= --tls --ca= --cert= --key= --timeout=
  leasehold queues delete: <QUEUE> -y --yes --json --address= --tls --ca= --cert= --key= --timeout=
  leasehold tasks: ""
  leasehold tasks add: <QUEUE> [PAYLOAD] --file= --param= --name= --countdown= --eta= --namespace= --retry-limit= --tag=
    --priority= --dedup-key= --on-duplicate= --http-url= --metadata= --keep --wait
    --url= --method= --header= --target= --deadline= --json --address= --tls --ca= --cert= --key= --timeout=
  leasehold tasks list: <QUEUE> --state= --tag= --limit= --page-token= --newest-first
    --json --address= --tls --ca= --cert= --key= --timeout=
  leasehold tasks show: <QUEUE> <TASK> --raw --json --address= --tls --ca= --cert= --key= --timeout=
  leasehold tasks lease: <QUEUE> --max= --seconds= --wait= --tag= --group-by-tag --json --address= --tls --ca= --cert= --key= --timeout=
  leasehold tasks extend: <QUEUE> <TASK> --lease-token= --seconds= --progress=
    --json --address= --tls --ca= --cert= --key= --timeout=
  leasehold tasks delete: <QUEUE> <TASK...> --lease-token= --result= --result-file= -y --yes
    --json --address= --tls --ca= --cert= --key= --timeout=
  leasehold tasks cancel: <QUEUE> [TASK...] --tag= -y --yes --json --address= --tls --ca= --cert= --key= --timeout=
  leasehold tasks wait: <QUEUE> <TASK> --json --address= --tls --ca= --cert= --key= --timeout=
  leasehold tasks run: <QUEUE> <TASK> --json --address= --tls --ca= --cert= --key= --timeout=
  leasehold tasks retry: <QUEUE> [TASK...] --all --tag= --json --address= --tls --ca= --cert= --key= --timeout=
  leasehold tasks summary: <QUEUE> --tag= --json --address= --tls --ca= --cert= --key= --timeout=
  leasehold tasks fail: <QUEUE> <TASK> --lease-token= --error= --retry-after= --permanent
    --json --address= --tls --ca= --cert= --key= --timeout=
  leasehold tasks reschedule: <QUEUE> <TASK> --countdown= --eta= --lease-token=
    --json --address= --tls --ca= --cert= --key= --timeout=
  leasehold tasks delete-failed: <QUEUE> --tag= -y --yes --json --address= --tls --ca= --cert= --key= --timeout=
  leasehold work: <QUEUE> <COMMAND...> --concurrency= --tag= --task-timeout= --permanent-status= --lease= --grace=
    --pass-credentials --address= --tls --ca= --cert= --key= --timeout=
  leasehold workflows: ""
  leasehold workflows list: --state= --limit= --page-token= --json --address= --tls --ca= --cert= --key= --timeout=
  leasehold workflows show: <WORKFLOW> --json --address= --tls --ca= --cert= --key= --timeout=
  leasehold workflows wait: <WORKFLOW> --json --address= --tls --ca= --cert= --key= --timeout=
  leasehold workflows cancel: <WORKFLOW> -y --yes --json --address= --tls --ca= --cert= --key= --timeout=
  leasehold workflows retry: <WORKFLOW> --json --address= --tls --ca= --cert= --key= --timeout=
  leasehold info: --json --address= --tls --ca= --cert= --key= --timeout=
  leasehold cron: ""
  leasehold cron list: --json --address= --tls --ca= --cert= --key= --timeout=
  leasehold cron run: <JOB> --json --address= --tls --ca= --cert= --key= --timeout=
  leasehold storage: --json --address= --tls --ca= --cert= --key= --timeout=
  leasehold token: <EMAIL> --admin --json
  leasehold backup: <FILE> -y --yes --json --address= --tls --ca= --cert= --key= --timeout=
  leasehold restore: <FILE> --store= --config= -y --yes --json
  leasehold copy: --from= --to=
  leasehold schedules: ""
  leasehold schedules list: "[QUEUE] --limit= --page-token= --json --address= --tls --ca= --cert= --key= --timeout="
  leasehold schedules show: <QUEUE> <SCHEDULE> --json --address= --tls --ca= --cert= --key= --timeout=
  leasehold schedules put: <QUEUE> <SCHEDULE> [PAYLOAD] --cron= --timezone= --paused --no-paused --allow-overlap
    --skip-missed --dry-run --file= --param= --namespace= --retry-limit= --tag= --priority= --dedup-key= --on-duplicate=
    --metadata= --keep --url= --http-url= --method= --header= --target= --deadline= --json --address= --tls --ca=
    --cert= --key= --timeout=
  leasehold schedules delete: <QUEUE> <SCHEDULE> --json --address= --tls --ca= --cert= --key= --timeout=
  leasehold schedules run: <QUEUE> <SCHEDULE> --json --address= --tls --ca= --cert= --key= --timeout=

settings:
  leasehold.yaml: app queues dispatch cron store host port http_port allow_unauthenticated tls_cert tls_key
    tls_client_ca service app_domain allow_url allow_host sign_requests issuer log_level log_format eta_horizon
    task_tombstone queue_tombstone failed_retention failed_storage_limit disk_reserve shutdown_grace principals
    app_engine_port app_engine_host app_engine_principal create_queues push_proxy finished_storage_limit
  server variables: LEASEHOLD_APP LEASEHOLD_QUEUES LEASEHOLD_DISPATCH LEASEHOLD_CRON LEASEHOLD_STORE LEASEHOLD_HOST
    LEASEHOLD_PORT LEASEHOLD_HTTP_PORT LEASEHOLD_ALLOW_UNAUTHENTICATED LEASEHOLD_TLS_CERT LEASEHOLD_TLS_KEY
    LEASEHOLD_TLS_CLIENT_CA LEASEHOLD_SERVICE LEASEHOLD_APP_DOMAIN LEASEHOLD_ALLOW_URL LEASEHOLD_ALLOW_HOST
    LEASEHOLD_SIGN_REQUESTS LEASEHOLD_ISSUER LEASEHOLD_LOG_LEVEL LEASEHOLD_LOG_FORMAT LEASEHOLD_ETA_HORIZON
    LEASEHOLD_TASK_TOMBSTONE LEASEHOLD_QUEUE_TOMBSTONE LEASEHOLD_FAILED_RETENTION LEASEHOLD_FAILED_STORAGE_LIMIT
    LEASEHOLD_DISK_RESERVE LEASEHOLD_SHUTDOWN_GRACE LEASEHOLD_CONFIG
    LEASEHOLD_APP_ENGINE_PORT LEASEHOLD_APP_ENGINE_HOST LEASEHOLD_APP_ENGINE_PRINCIPAL LEASEHOLD_CREATE_QUEUES
    LEASEHOLD_PUSH_PROXY LEASEHOLD_FINISHED_STORAGE_LIMIT
  task variables: LEASEHOLD_TASK_QUEUE LEASEHOLD_TASK_NAME LEASEHOLD_TASK_TAG LEASEHOLD_TASK_NAMESPACE
    LEASEHOLD_TASK_PRIORITY LEASEHOLD_TASK_ATTEMPT LEASEHOLD_TASK_IS_LAST_ATTEMPT LEASEHOLD_TASK_LEASE_TOKEN
    LEASEHOLD_TASK_METADATA LEASEHOLD_TASK_PROGRESS LEASEHOLD_TASK_WORKFLOW LEASEHOLD_TASK_WORKFLOW_KEY
    TRACEPARENT TRACESTATE BAGGAGE
  client variables: LEASEHOLD_ADDRESS LEASEHOLD_TOKEN LEASEHOLD_CA LEASEHOLD_CLIENT_CERT LEASEHOLD_CLIENT_KEY LEASEHOLD_TLS

routes:
  /: GET HEAD
  /healthz: GET HEAD
  /readyz: GET HEAD
  /.well-known/jwks.json: GET HEAD
  /oauth2/v1/certs: GET HEAD
  /.well-known/openid-configuration: GET HEAD
  /metrics: GET HEAD
  /leasehold.v1.CronService/ListCronJobs: POST
  /leasehold.v1.CronService/RunCronJob: POST
  /leasehold.v1.QueueService/ApplyConfig: POST
  /leasehold.v1.QueueService/PutQueue: POST
  /leasehold.v1.QueueService/ListQueues: POST
  /leasehold.v1.QueueService/GetQueue: POST
  /leasehold.v1.QueueService/PauseQueue: POST
  /leasehold.v1.QueueService/ResumeQueue: POST
  /leasehold.v1.QueueService/PurgeQueue: POST
  /leasehold.v1.QueueService/DeleteQueue: POST
  /leasehold.v1.QueueService/PutTagSettings: POST
  /leasehold.v1.QueueService/ListTagSettings: POST
  /leasehold.v1.QueueService/GetStorage: POST
  /leasehold.v1.QueueService/GetServerInfo: POST
  /leasehold.v1.TaskService/EnqueueTask: POST
  /leasehold.v1.TaskService/EnqueueTasks: POST
  /leasehold.v1.TaskService/LeaseTasks: POST
  /leasehold.v1.TaskService/ModifyLease: POST
  /leasehold.v1.TaskService/ModifyLeases: POST
  /leasehold.v1.TaskService/DeleteTask: POST
  /leasehold.v1.TaskService/DeleteTasks: POST
  /leasehold.v1.TaskService/GetTask: POST
  /leasehold.v1.TaskService/ListTasks: POST
  /leasehold.v1.TaskService/RunTask: POST
  /leasehold.v1.TaskService/RetryFailedTasks: POST
  /leasehold.v1.TaskService/FailTask: POST
  /leasehold.v1.TaskService/FailTasks: POST
  /leasehold.v1.TaskService/RescheduleTask: POST
  /leasehold.v1.TaskService/DeleteFailedTasks: POST
  /leasehold.v1.TaskService/SummarizeTasks: POST
  /leasehold.v1.TaskService/ListTags: POST
  /leasehold.v1.TaskService/ConfirmPushRequest: POST
  /leasehold.v1.TaskService/CancelTask: POST
  /leasehold.v1.TaskService/CancelTasks: POST
  /leasehold.v1.TaskService/WaitTask: POST
  /leasehold.v1.ScheduleService/PutSchedule: POST
  /leasehold.v1.ScheduleService/GetSchedule: POST
  /leasehold.v1.ScheduleService/DeleteSchedule: POST
  /leasehold.v1.ScheduleService/RunSchedule: POST
  /leasehold.v1.ScheduleService/ListSchedules: POST
  /leasehold.v1.WorkflowService/CreateWorkflow: POST
  /leasehold.v1.WorkflowService/AddWorkflowTasks: POST
  /leasehold.v1.WorkflowService/GetWorkflow: POST
  /leasehold.v1.WorkflowService/ListWorkflows: POST
  /leasehold.v1.WorkflowService/ListWorkflowTasks: POST
  /leasehold.v1.WorkflowService/CancelWorkflow: POST
  /leasehold.v1.WorkflowService/RetryWorkflow: POST
  /leasehold.v1.WorkflowService/SummarizeWorkflows: POST

metrics:
  gauge leasehold_queue_tasks: queue
  gauge leasehold_queue_leased_tasks: queue
  gauge leasehold_queue_blocked_tasks: queue
  gauge leasehold_queue_retrying_tasks: queue
  gauge leasehold_queue_failed_tasks: queue
  gauge leasehold_queue_errors_last_minute: queue
  gauge leasehold_queue_bytes: queue
  gauge leasehold_queue_finished_bytes: queue
  gauge leasehold_queue_storage_limit_bytes: ""
  counter leasehold_tasks_refused_total: queue limit="total_storage_limit"
  gauge leasehold_queue_oldest_due_age_seconds: queue
  gauge leasehold_queue_running: queue
  counter leasehold_tasks_enqueued_total: queue
  counter leasehold_tasks_completed_total: queue
  counter leasehold_tasks_cancelled_total: queue
  counter leasehold_attempts_failed_total: queue
  counter leasehold_leases_expired_total: queue
  counter leasehold_failed_tasks_dropped_total: queue
  counter leasehold_finished_tasks_dropped_total: queue
  counter leasehold_push_requests_total: queue outcome="delivered" outcome="rejected" outcome="unanswered"
  histogram leasehold_task_wait_seconds: queue le
  histogram leasehold_task_run_seconds: queue le
  histogram leasehold_push_duration_seconds: queue le
  gauge leasehold_cron_last_run_timestamp_seconds: cron_job
  gauge leasehold_cron_last_run_succeeded: cron_job
  gauge leasehold_cron_last_success_timestamp_seconds: cron_job
  gauge leasehold_cron_overdue_seconds: cron_job
  counter leasehold_schedule_runs_total: queue
  counter leasehold_schedule_skips_total: queue
  counter leasehold_schedule_repeated_skips_total: queue
  counter leasehold_schedule_waits_total: queue
  gauge leasehold_workflows_running: ""
  gauge leasehold_workflows_failed: ""
  gauge leasehold_workflows_oldest_running_age_seconds: ""
  counter leasehold_workflows_dropped_total: ""
  gauge leasehold_storage_used_bytes: ""
  gauge leasehold_storage_limit_bytes: ""
  gauge leasehold_storage_failed_bytes: ""
  gauge leasehold_storage_failed_limit_bytes: ""
  gauge leasehold_storage_finished_bytes: ""
  gauge leasehold_storage_finished_limit_bytes: ""

reasons:
  server NOT_FOUND: UNKNOWN_QUEUE UNKNOWN_TASK UNKNOWN_WORKFLOW UNKNOWN_SCHEDULE
  server ALREADY_EXISTS: TASK_ALREADY_EXISTS QUEUE_ALREADY_EXISTS TOMBSTONED_TASK WORKFLOW_ALREADY_EXISTS
  server FAILED_PRECONDITION: INVALID_QUEUE_MODE TASK_LEASE_EXPIRED TOMBSTONED_QUEUE QUEUE_IN_USE NO_ADDRESS
    TASK_NOT_WAITING TASK_NOT_KEPT WORKFLOW_FINISHED
  server RESOURCE_EXHAUSTED: STORAGE_LIMIT_EXCEEDED QUOTA_EXCEEDED DISK_FULL OVERLOADED
  server INVALID_ARGUMENT: INVALID_TASK_NAME INVALID_QUEUE_NAME INVALID_URL INVALID_ETA INVALID_TAG INVALID_CONFIG
    INVALID_REQUEST TASK_TOO_LARGE TOO_MANY_TASKS
  server ABORTED: SKIPPED
  server UNAVAILABLE: TRANSIENT_ERROR
  server UNKNOWN: OUTCOME_UNKNOWN
  server UNAUTHENTICATED: UNAUTHENTICATED
  server PERMISSION_DENIED: PERMISSION_DENIED
  server UNIMPLEMENTED: UNIMPLEMENTED
  server INTERNAL: INTERNAL
  client INVALID_ARGUMENT: INVALID_REQUEST TASK_TOO_LARGE UNREADABLE_PAYLOAD INVALID_TASK_NAME INVALID_ETA
    TOO_MANY_TASKS
  client FAILED_PRECONDITION: TASK_LEASE_EXPIRED TASK_NOT_KEPT
  client CANCELLED: CANCELLED
  client DEADLINE_EXCEEDED: DEADLINE_EXCEEDED
  client UNAVAILABLE: TRANSIENT_ERROR KEYS_UNAVAILABLE SERVER_UNAVAILABLE
  client UNKNOWN: OUTCOME_UNKNOWN FUNCTION_FAILED
  client PERMISSION_DENIED: NOT_A_TASK WRONG_SECRET NOT_SIGNED NOT_CONFIRMED PERMISSION_DENIED
  client UNAUTHENTICATED: UNAUTHENTICATED TOKEN_REFUSED
  client DATA_LOSS: BODY_LOST RESULT_LOST
  client UNIMPLEMENTED: UNKNOWN_FORMAT UNKNOWN_FUNCTION UNIMPLEMENTED
  client ABORTED: PERMANENT_FAILURE TASK_FAILED TASK_CANCELLED TASK_SKIPPED
  client RESOURCE_EXHAUSTED: EVENT_LOOP_BLOCKED
