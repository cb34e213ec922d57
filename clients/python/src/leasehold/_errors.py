"""The errors of calls. A wrong argument raises TypeError or ValueError instead, before anything is sent."""

from collections.abc import Mapping, Sequence
from typing import Any


class LeaseholdError(Exception):
    """The base of every error of a call. The message starts with the reason."""

    task_name: str | None = None
    """The task that was waited for, or whose result was read."""
    results: Sequence[object] = ()
    """From `enqueue_many`: for each task, its Enqueued or its error."""

    @property
    def reason(self) -> str:
        """The exact kind of error, such as "TASK_ALREADY_EXISTS"."""
        return str(self).partition(":")[0]


class InvalidRequest(LeaseholdError):
    """The server refuses the request as it is, for example because a task is too large."""


class NotFound(LeaseholdError):
    """The queue, task, workflow or schedule does not exist."""


class AlreadyExists(LeaseholdError):
    """The name is in use, or was until lately."""


class FailedPrecondition(LeaseholdError):
    """The queue, task or workflow is not in a state that allows the call."""


class ResourceExhausted(LeaseholdError):
    """A quota or a storage limit is reached, or the server is overloaded."""


class AccessDenied(LeaseholdError):
    """The token is missing or unknown, or lacks the right."""


class ServerTooOld(LeaseholdError):
    """The server must be upgraded before this library can use it."""


class Unavailable(LeaseholdError):
    """No server took the call before its timeout. Nothing was changed."""


class OutcomeUnknown(LeaseholdError):
    """The call got no response, so it may or may not have been carried out."""


class DeadlineExceeded(LeaseholdError, TimeoutError):
    """The task or workflow did not end within the timeout. It goes on."""


class TaskFailed(LeaseholdError):
    """The task has failed for good, or its workflow has skipped it."""


class TaskCancelled(LeaseholdError):
    """The task was cancelled."""


class ResultLost(LeaseholdError):
    """The task completed, but its result could not be stored."""


# The error of a whole call gives its code by name, and that of a batch's item by number.
_KINDS: dict[type[LeaseholdError], tuple[int | str, ...]] = {
    OutcomeUnknown: (2, "unknown"),
    InvalidRequest: (3, "invalid_argument"),
    NotFound: (5, "not_found"),
    AlreadyExists: (6, "already_exists"),
    AccessDenied: (7, "permission_denied", 16, "unauthenticated"),
    ResourceExhausted: (8, "resource_exhausted"),
    FailedPrecondition: (9, "failed_precondition"),
    ServerTooOld: (12, "unimplemented"),
    Unavailable: (14, "unavailable"),
}


def error_from(status: Mapping[str, Any]) -> LeaseholdError:
    return next((kind for kind, codes in _KINDS.items() if status["code"] in codes), LeaseholdError)(status["message"])


def printable(text: str) -> str:
    """Escapes what a terminal would act on, because the text may quote a payload or a stranger's response."""
    return "".join(each if each.isprintable() or each == "\n" else ascii(each)[1:-1] for each in text)
