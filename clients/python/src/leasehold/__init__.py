"""Producers and workers for the Leasehold task queue."""

from ._arguments import OnFinish, Retry, TaskOptions, WorkflowTask
from ._client import Client, Queue
from ._errors import (
    AccessDenied,
    AlreadyExists,
    DeadlineExceeded,
    FailedPrecondition,
    InvalidRequest,
    LeaseholdError,
    NotFound,
    OutcomeUnknown,
    ResourceExhausted,
    ResultLost,
    ServerTooOld,
    TaskCancelled,
    TaskFailed,
    Unavailable,
)
from ._outcomes import PermanentFailure, RetryLater
from ._responses import Enqueued, Result, Schedule, TaskInfo, WorkflowInfo
from ._task import Task
from ._worker import Worker
from ._workflow import Workflow

__all__ = [
    "AccessDenied",
    "AlreadyExists",
    "Client",
    "DeadlineExceeded",
    "Enqueued",
    "FailedPrecondition",
    "InvalidRequest",
    "LeaseholdError",
    "NotFound",
    "OnFinish",
    "OutcomeUnknown",
    "PermanentFailure",
    "Queue",
    "ResourceExhausted",
    "Result",
    "ResultLost",
    "Retry",
    "RetryLater",
    "Schedule",
    "ServerTooOld",
    "Task",
    "TaskCancelled",
    "TaskFailed",
    "TaskInfo",
    "TaskOptions",
    "Unavailable",
    "Worker",
    "Workflow",
    "WorkflowInfo",
    "WorkflowTask",
]
