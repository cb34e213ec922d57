"""A task as its handler sees it."""

import base64
import json
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

from . import _arguments as check
from ._arguments import Duration, Message
from ._errors import FailedPrecondition
from ._responses import Result, progress_from
from ._transport import Transport
from ._workflow import Workflow

_PROGRESS_BYTES = 4096


class Task:
    """A task that this process has leased."""

    def __init__(self, queue: str, leased: Message, transport: Transport, save_progress: Callable[[str], None]) -> None:
        self.queue = queue
        self.name: str = leased["name"]
        self.payload = base64.b64decode(leased.get("payload", ""))
        self.tag: str = leased.get("tag", "")
        self.namespace: str = leased.get("namespace", "")
        self.priority: int = leased.get("priority", 0)
        self.metadata: dict[str, str] = leased.get("metadata", {})
        self.attempt: int = leased["attempt"]
        """This is 1 for the first."""
        self.is_last_attempt: bool = leased.get("isLastAttempt", False)
        self.progress: Any = progress_from(leased["progress"]) if "progress" in leased else None
        """What an earlier attempt last gave to `set_progress`, or None."""
        self.workflow = Workflow(transport, leased["workflow"]) if "workflow" in leased else None
        self.workflow_key: str = leased.get("workflowKey", "")
        self._is_kept: bool = leased.get("isKept", False)
        self._save_progress = save_progress
        self._is_cancelled = False
        self._cancel_listeners: list[Callable[[], object]] = []

    def __repr__(self) -> str:
        return f"<Task {self.name} of queue {self.queue}, attempt {self.attempt}>"

    def text(self) -> str:
        return self.payload.decode()

    def json(self) -> Any:
        return json.loads(self.payload)

    @property
    def cancelled(self) -> bool:
        """Whether the handler should stop: the task was cancelled, its lease is lost, or the worker's grace is over.

        Whatever the handler then returns or raises is ignored. An async handler also gets CancelledError.
        """
        return self._is_cancelled

    def wait_cancelled(self, timeout: Duration | None = None) -> bool:
        """Sleeps until the task is `cancelled` or the timeout has passed, and returns `cancelled`."""
        event = threading.Event()
        with self._on_cancel(event.set):
            return event.wait(None if timeout is None else check.seconds(timeout, "timeout"))

    def set_progress(self, progress: object) -> None:
        """Saves up to 4 KiB of JSON or bytes for waiters and later attempts. It is sent at most once a second."""
        self._save_progress(check.bytes_or_json(progress, "progress", _PROGRESS_BYTES))

    def results(self) -> dict[str, Result]:
        """Maps key to result for the completed tasks of this one's `after`, or for all of them in `on_finish`."""
        if self.workflow is None:
            raise FailedPrecondition(f"INVALID_REQUEST: task {self.name} is not part of a workflow")
        return self.workflow.results(before=self.workflow_key)

    @contextmanager
    def _on_cancel(self, listener: Callable[[], object]) -> Iterator[None]:
        self._cancel_listeners.append(listener)
        try:
            if self._is_cancelled:
                listener()
            yield
        finally:
            self._cancel_listeners.remove(listener)

    def _cancel(self) -> None:
        listeners = [] if self._is_cancelled else self._cancel_listeners
        self._is_cancelled = True
        for listener in listeners.copy():
            # An async handler's event loop may have been closed.
            with suppress(RuntimeError):
                listener()
