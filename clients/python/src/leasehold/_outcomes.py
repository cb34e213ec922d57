"""The ways in which a handler ends, and how each is told to the server."""

import traceback
from contextlib import suppress

from . import _arguments as check
from ._arguments import Message

Outcome = tuple[str, Message]
"""The method that ends a lease, and the fields of its request."""

UNUSED: Outcome = ("ModifyLeases", {"leaseDuration": "0s", "unused": True})

_RESULT_BYTES = 1024 * 1024
_ERROR_BYTES = 4096
_MESSAGE_BYTES = 1000
_LONGEST_COUNTDOWN = 30 * 86400


class PermanentFailure(Exception):
    """Raise this in a handler if no retry could succeed. The task fails at once, whatever retries it has left."""


class RetryLater(Exception):
    """Raise this in a handler to run the task again after `seconds`. The attempt does not count."""

    def __init__(self, seconds: check.Duration) -> None:
        self.seconds = check.seconds(seconds, "seconds", most=_LONGEST_COUNTDOWN)
        super().__init__(self.seconds)


def completed(returned: object) -> Outcome:
    if returned is None:
        return "DeleteTasks", {}
    try:
        return "DeleteTasks", {"result": check.bytes_or_json(returned, "the result", _RESULT_BYTES)}
    except Exception as error:
        return "DeleteTasks", {"resultError": _summary_of(error)}


def postponed(seconds: float) -> Outcome:
    return "RescheduleTask", {"countdown": check.duration(seconds, "seconds")}


def raised(error: BaseException) -> Outcome:
    if isinstance(error, RetryLater):
        return postponed(error.seconds)
    # The server keeps the start of an error, but the end of a traceback says most.
    pieces = "".join(_cut(piece, slice(_MESSAGE_BYTES)) for piece in traceback.format_exception(error))
    text = f"{_summary_of(error)}\n{_cut(pieces, slice(_MESSAGE_BYTES + 1 - _ERROR_BYTES, None))}"
    return "FailTasks", {"error": text, "permanent": isinstance(error, PermanentFailure)}


def _summary_of(error: BaseException) -> str:
    summary = type(error).__name__
    with suppress(Exception):
        summary += f": {error}"
    return _cut(summary, slice(_MESSAGE_BYTES))


def _cut(text: str, kept_bytes: slice) -> str:
    return text.encode(errors="backslashreplace")[kept_bytes].decode(errors="ignore")
