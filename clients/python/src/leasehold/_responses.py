"""What calls return. The server's JSON leaves out each field that has its default value."""

import base64
import json
from dataclasses import dataclass, field
from datetime import datetime
from typing import Any

from ._arguments import Message
from ._errors import ResultLost


def bytes_in(message: Message, key: str) -> bytes:
    return base64.b64decode(message.get(key, ""))


def progress_in(message: Message) -> Any:
    """Returns progress as JSON, or as bytes if it is not JSON, or None if there is none."""
    content = bytes_in(message, "progress")
    try:
        return json.loads(content) if content else None
    except ValueError:
        return content


def _time(timestamp: str) -> datetime:
    return datetime.fromisoformat(timestamp.replace("Z", "+00:00"))


@dataclass(frozen=True)
class Enqueued:
    """A stored task. If it is `deduplicated`, a waiting task held its `dedup_key`."""

    name: str
    eta: datetime
    deduplicated: bool


def enqueued_from(message: Message) -> Enqueued:
    return Enqueued(message["name"], _time(message["eta"]), message.get("deduplicated", False))


@dataclass(frozen=True)
class Result:
    """What a completed task's handler returned."""

    name: str
    result: bytes = field(repr=False)

    def text(self) -> str:
        return self.result.decode()

    def json(self) -> Any:
        return json.loads(self.result) if self.result else None


def result_from(name: str, message: Message) -> Result:
    if "resultError" in message:
        error = ResultLost(f"RESULT_LOST: task {name} completed, but its result was lost: {message['resultError']}")
        error.task_name = name
        raise error
    return Result(name, bytes_in(message, "result"))


@dataclass(frozen=True)
class TaskInfo:
    """Where a task stands. `state` is a word such as "due", and `error` is how the last failed attempt ended."""

    name: str
    queue: str
    state: str
    attempts: int
    error: str
    progress: Any
    waiting_reason: str
    workflow_key: str


def task_info_from(message: Message) -> TaskInfo:
    return TaskInfo(
        name=message.get("name", ""),
        queue=message.get("queue", ""),
        state=message["state"].removeprefix("TASK_STATE_").lower(),
        attempts=message.get("attempts", 0),
        error=message.get("lastAttempt", {}).get("outcome", ""),
        progress=progress_in(message),
        waiting_reason=message.get("waitingReason", ""),
        workflow_key=message.get("workflowKey", ""),
    )


@dataclass(frozen=True)
class WorkflowInfo:
    """`state` is "running", "completed", "failed" or "cancelled". The counts leave `on_finish` out."""

    name: str
    state: str
    total: int
    completed: int
    failed: int
    cancelled: int
    skipped: int


def workflow_info_from(message: Message) -> WorkflowInfo:
    counts = {key: message.get(key, 0) for key in ("total", "completed", "failed", "cancelled", "skipped")}
    return WorkflowInfo(message["name"], message["state"].removeprefix("WORKFLOW_STATE_").lower(), **counts)


@dataclass(frozen=True)
class Schedule:
    """A schedule. `last_task` names the task of its latest run, and `waiting_reason` says what holds it back."""

    name: str
    cron: str
    timezone: str
    paused: bool
    next_runs: list[datetime]
    last_run: datetime | None
    last_task: str
    skipped_runs: int
    waiting_reason: str


def schedule_from(message: Message) -> Schedule:
    return Schedule(
        name=message["name"],
        cron=message["cron"],
        timezone=message.get("timezone", "UTC"),
        paused=message.get("paused", False),
        next_runs=[_time(each) for each in message.get("nextRuns", [])],
        last_run=_time(message["lastRun"]) if "lastRun" in message else None,
        last_task=message.get("lastTask", ""),
        skipped_runs=int(message.get("skippedRuns", 0)),
        waiting_reason=message.get("waitingReason", ""),
    )
