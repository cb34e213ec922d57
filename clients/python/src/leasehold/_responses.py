"""What calls return. The server's JSON leaves out each field that has its default value."""

import base64
import json
import re
from collections.abc import Callable
from dataclasses import dataclass, field
from datetime import datetime
from typing import Any

from ._arguments import Message, T
from ._errors import ResultLost


def progress_from(encoded: str) -> Any:
    """Returns progress as JSON, or as bytes if it is not JSON, or None if there is none."""
    content = base64.b64decode(encoded)
    try:
        return json.loads(content) if content else None
    except ValueError:
        return content


def time_from(timestamp: str) -> datetime:
    return datetime.fromisoformat(timestamp.replace("Z", "+00:00"))


@dataclass(slots=True)
class Enqueued:
    """A stored task. If it is `deduplicated`, a waiting task held its `dedup_key`."""

    name: str
    eta: datetime
    deduplicated: bool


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
    return Result(name, base64.b64decode(message.get("result", "")))


@dataclass(frozen=True)
class TaskInfo:
    """Where a task stands. `state` is a word such as "due", and `error` is how the last failed attempt ended."""

    state: str
    name: str = ""
    queue: str = ""
    attempts: int = 0
    error: str = ""
    progress: Any = None
    waiting_reason: str = ""
    workflow_key: str = ""


@dataclass(frozen=True)
class WorkflowInfo:
    """`state` is "running", "completed", "failed" or "cancelled". The counts leave `on_finish` out."""

    name: str
    state: str
    total: int = 0
    completed: int = 0
    failed: int = 0
    cancelled: int = 0
    skipped: int = 0


@dataclass(frozen=True)
class Schedule:
    """A schedule. `last_task` names the task of its latest run, and `waiting_reason` says what holds it back."""

    name: str
    cron: str
    timezone: str = "UTC"
    paused: bool = False
    next_runs: list[datetime] = field(default_factory=list)
    last_run: datetime | None = None
    last_task: str = ""
    skipped_runs: int = 0
    waiting_reason: str = ""


_CONVERSIONS: dict[str, Callable[[Any], object]] = {
    "state": lambda state: state.partition("_STATE_")[2].lower(),
    "error": lambda attempt: attempt.get("outcome", ""),
    "progress": progress_from,
    "next_runs": lambda times: list(map(time_from, times)),
    "last_run": time_from,
    "skipped_runs": int,
}


def read(kind: type[T], message: Message) -> T:
    """Fills one of the classes above from the fields of the same names."""
    values = {}
    for name in kind.__annotations__:
        key = "lastAttempt" if name == "error" else re.sub("_(.)", lambda match: match[1].upper(), name)
        if key in message:
            values[name] = _CONVERSIONS[name](message[key]) if name in _CONVERSIONS else message[key]
    return kind(**values)
