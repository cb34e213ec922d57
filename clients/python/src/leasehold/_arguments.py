"""Checks arguments, and turns them into the JSON of the server's messages."""

import base64
import json
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from datetime import datetime, timedelta, timezone
from typing import Any, Literal, TypedDict, TypeVar

from ._errors import InvalidRequest

T = TypeVar("T")
Message = dict[str, Any]
Duration = float | timedelta
"""A number is in seconds."""

BATCH_ITEMS = 1000
BATCH_BYTES = 896 * 1024
"""By default, nginx refuses a request above 1 MiB."""

_PAYLOAD_BYTES = 1024 * 1024
_LONGEST_DURATION = 100 * 366 * 86400


class Retry(TypedDict, total=False):
    """Replaces the queue's retry parameters for one task."""

    task_retry_limit: int
    task_age_limit: Duration
    min_backoff_seconds: float
    max_backoff_seconds: float
    max_doublings: int


class TaskOptions(TypedDict, total=False):
    """Describes a task. Those from `method` on are for push queues."""

    json: object
    payload: bytes | str | None
    name: str | None
    eta: datetime | None
    countdown: Duration | None
    tag: str | None
    priority: int | None
    dedup_key: str | None
    on_duplicate: Literal["keep", "replace"] | None
    keep: Duration | None
    metadata: Mapping[str, str] | None
    namespace: str | None
    retry: Retry | None
    method: Literal["POST", "GET", "HEAD", "PUT", "DELETE", "PATCH", "OPTIONS"] | None
    url: str | None
    http_url: str | None
    headers: Mapping[str, str] | None
    target: str | None
    dispatch_deadline: Duration | None


class OnFinish(TaskOptions, total=False):
    """The task that runs when a workflow has finished in any way."""

    queue: str


class WorkflowTask(OnFinish, total=False):
    """A task of a workflow. It needs a `key`, and waits for the earlier tasks whose keys are in `after`."""

    key: str
    after: Sequence[str]
    always: bool


def typed(value: object, name: str, kind: type[T]) -> T:
    if not isinstance(value, kind) or (isinstance(value, bool) and kind is not bool):
        raise TypeError(f"{name} must be of type {kind.__name__}, not {type(value).__name__}")
    return value


def text(value: object, name: str) -> str:
    return typed(value, name, str)


def flag(value: object, name: str) -> bool:
    return typed(value, name, bool)


def integer(value: object, name: str) -> int:
    return typed(value, name, int)


def seconds(value: object, name: str, least: float = 0, most: float = _LONGEST_DURATION) -> float:
    number = value.total_seconds() if isinstance(value, timedelta) else value
    if not isinstance(number, int | float) or isinstance(number, bool):
        raise TypeError(f"{name} must be a number of seconds or a timedelta, not {type(value).__name__}")
    if not least <= number <= most:
        raise ValueError(f"{name} must be from {least} to {most} seconds, not {number}")
    return number


def duration(value: object, name: str, least: float = 0) -> str:
    return f"{seconds(value, name, least):.6f}s"


def _timestamp(value: object, name: str) -> str:
    moment = typed(value, name, datetime)
    if moment.utcoffset() is None:
        raise ValueError(f"{name} must have a time zone, as datetime.now(timezone.utc) has")
    return moment.astimezone(timezone.utc).isoformat().replace("+00:00", "Z")


def _text_map(value: object, name: str) -> dict[str, str]:
    if not isinstance(value, Mapping):
        raise TypeError(f"{name} must be a mapping, not {type(value).__name__}")
    return {text(key, f"a key of {name}"): text(item, f"{name}[{key!r}]") for key, item in value.items()}


def text_list(value: object, name: str) -> list[str]:
    if isinstance(value, str) or not isinstance(value, Iterable):
        raise TypeError(f"{name} must be a list of strings, not {type(value).__name__}")
    return [text(item, f"an item of {name}") for item in value]


def _enum(prefix: str, *choices: str) -> Callable[[object, str], str]:
    def convert(value: object, name: str) -> str:
        if value not in choices:
            raise ValueError(f"{name} must be one of {', '.join(choices)}, not {value!r}")
        return prefix + str(value).upper()

    return convert


to_json = json.JSONEncoder(separators=(",", ":"), check_circular=False).encode
_user_json = json.JSONEncoder(separators=(",", ":"), allow_nan=False, ensure_ascii=False).encode


def json_bytes(value: object, name: str) -> bytes:
    try:
        # Half a surrogate pair has no UTF-8, and this writes it as JSON's own escape.
        return _user_json(value).encode(errors="backslashreplace")
    except (TypeError, ValueError) as error:
        kind = TypeError if isinstance(error, TypeError) else ValueError
        raise kind(f"{name} cannot be written as JSON: {error}") from None


def to_base64(content: bytes) -> str:
    return base64.b64encode(content).decode()


def _payload(value: object, name: str) -> str:
    if not isinstance(value, (str, bytes, bytearray, memoryview)):
        raise TypeError(f"{name} must be bytes or a string, not {type(value).__name__}; other values go in json")
    try:
        content = value.encode() if isinstance(value, str) else bytes(value)
    except UnicodeError as error:
        raise ValueError(f"{name} cannot be written as UTF-8: {error}") from None
    if len(content) > _PAYLOAD_BYTES:
        raise InvalidRequest(f"TASK_TOO_LARGE: {name} is {len(content)} bytes; the limit is {_PAYLOAD_BYTES}")
    return to_base64(content)


def bytes_or_json(value: object, name: str, limit: int) -> str:
    """Encodes a result or progress."""
    content = bytes(value) if isinstance(value, bytes | bytearray | memoryview) else json_bytes(value, name)
    if len(content) > limit:
        raise ValueError(f"{name} is {len(content)} bytes; the limit is {limit}")
    return to_base64(content)


Fields = Mapping[str, Callable[[object, str], object]]


def _message(options: object, where: str, fields: Fields) -> Message:
    if not isinstance(options, Mapping):
        raise TypeError(f"{where.rstrip('.')} must be a mapping, not {type(options).__name__}")
    message = {}
    for key, value in options.items():
        if key not in fields:
            raise TypeError(f"{where}{key} is not an option; the options are {', '.join(fields)}")
        if value is not None or key == "json":
            message[key] = fields[key](value, where + key)
    return message


_RETRY_FIELDS: Fields = {
    "task_retry_limit": integer,
    "task_age_limit": duration,
    "min_backoff_seconds": seconds,
    "max_backoff_seconds": seconds,
    "max_doublings": integer,
}

TASK_FIELDS: Fields = {
    **dict.fromkeys(["name", "tag", "dedup_key", "namespace", "url", "http_url", "target"], text),
    "json": lambda value, name: _payload(json_bytes(value, name), name),
    "payload": _payload,
    "eta": _timestamp,
    "countdown": lambda value, name: duration(value, name, least=-_LONGEST_DURATION),
    "priority": integer,
    "on_duplicate": _enum("ON_DUPLICATE_", "keep", "replace"),
    "keep": duration,
    "metadata": _text_map,
    "retry": lambda value, name: _message(value, f"{name}.", _RETRY_FIELDS),
    "method": _enum("HTTP_METHOD_", "POST", "GET", "HEAD", "PUT", "DELETE", "PATCH", "OPTIONS"),
    "headers": _text_map,
    "dispatch_deadline": duration,
}


def task_spec(options: object, where: str = "", fields: Fields = TASK_FIELDS) -> Message:
    """Returns a TaskSpec. `where` comes before an option's name in an error."""
    spec = _message(options, where, fields)
    if "json" in spec:
        if "payload" in spec:
            raise TypeError(f"give {where}json or {where}payload, not both")
        spec["payload"] = spec.pop("json")
        spec["push_defaults"] = {"content_type": "application/json"}
    return spec


def in_batches(items: Iterable[T], share: Callable[[T], float]) -> Iterator[list[T]]:
    """Divides items among calls. `share` gives the part of a call that an item fills. One above 1 goes alone."""
    batch: list[T] = []
    filled = 0.0
    for item in items:
        needed = share(item)
        if batch and (filled + needed > 1 or len(batch) == BATCH_ITEMS):
            yield batch
            batch, filled = [], 0
        batch.append(item)
        filled += needed
    if batch:
        yield batch
