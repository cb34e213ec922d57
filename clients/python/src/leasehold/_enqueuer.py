"""Merges the enqueues of all threads and event loops into batches.

One thread sends one batch at a time, and repeats it with the same request id until it has a response. So tasks are
stored once, and in the order of their calls. The calls that are made meanwhile form the next batch. A call that is
interrupted or cancelled withdraws its tasks, unless they have been sent.
"""

import asyncio
import copy
import threading
import time
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass

from ._arguments import BATCH_BYTES, BATCH_ITEMS, Message
from ._errors import InvalidRequest
from ._transport import LONGEST_TIMEOUT, OUTAGES, Call, Transport, new_request_id

_IDLE_SECONDS = 5


@dataclass(slots=True)
class _Entry:
    """The tasks of one call."""

    items: str
    count: int
    deadline: float
    wake: Callable[[], object]
    is_thread_waiting: bool
    is_withdrawn: bool = False
    outcome: list[Message] | Exception | None = None

    def results(self) -> list[Message]:
        if isinstance(self.outcome, Exception):
            raise self.outcome
        return self.outcome or []


class Enqueuer:
    def __init__(self, transport: Transport) -> None:
        self._transport = transport
        self._unsent: deque[_Entry] = deque()
        self._unwoken: deque[_Entry] = deque()
        self._changed = threading.Condition()
        self._has_thread = False

    def enqueue(self, items: list[str]) -> list[Message]:
        """Takes EnqueueTaskRequests, as JSON, that fit one batch, and returns their results."""
        # A bare lock is several times cheaper than a future, and this runs for every task.
        unsettled = threading.Lock()
        unsettled.acquire()
        entry = self._entry(items, unsettled.release, is_thread_waiting=True)
        try:
            self._submit(entry)
            unsettled.acquire()
        finally:
            entry.is_withdrawn = True
            self._wake_next()
        return entry.results()

    async def enqueue_async(self, items: list[str]) -> list[Message]:
        loop, settled = asyncio.get_running_loop(), asyncio.Event()
        entry = self._entry(items, lambda: loop.call_soon_threadsafe(settled.set), is_thread_waiting=False)
        try:
            self._submit(entry)
            await settled.wait()
        finally:
            entry.is_withdrawn = True
        return entry.results()

    def _entry(self, items: list[str], wake: Callable[[], object], is_thread_waiting: bool) -> _Entry:
        return _Entry(",".join(items), len(items), time.monotonic() + self._transport.timeout, wake, is_thread_waiting)

    def _submit(self, entry: _Entry) -> None:
        with self._changed:
            if not self._has_thread:
                threading.Thread(target=self._run, name="leasehold-enqueuer", daemon=True).start()
                self._has_thread = True
            self._unsent.append(entry)
            self._changed.notify()

    def _wake_next(self) -> None:
        """Wakes one thread, which wakes the next.

        If all woke at once, the sender would queue behind them for the interpreter lock, and leave the server idle.
        """
        while self._unwoken:
            try:
                entry = self._unwoken.popleft()
                entry.wake()
            except (IndexError, RuntimeError):
                # Another thread has taken the last entry, or the caller's event loop has been closed.
                continue
            if entry.is_thread_waiting and not entry.is_withdrawn:
                return

    def _run(self) -> None:
        while True:
            with self._changed:
                if not self._changed.wait_for(lambda: self._unsent, _IDLE_SECONDS):
                    self._has_thread = False
                    return
                batch = self._take_batch()
            self._send(batch)

    def _take_batch(self) -> list[_Entry]:
        batch: list[_Entry] = []
        count = size = 0
        while self._unsent:
            count += self._unsent[0].count
            size += len(self._unsent[0].items)
            if batch and (count > BATCH_ITEMS or size > BATCH_BYTES):
                break
            entry = self._unsent.popleft()
            if not entry.is_withdrawn:
                batch.append(entry)
        return batch

    def _send(self, batch: list[_Entry]) -> None:
        call = None
        while waiting := [entry for entry in batch if entry.outcome is None]:
            # A batch that may have been stored must be repeated as it was. Any other leaves out the expired calls.
            if call is None or not call.is_in_doubt:
                batch, call = waiting, _call_for(waiting)
                last_repeat = time.monotonic() + LONGEST_TIMEOUT
            try:
                results = self._transport.send(call, min(waiting[0].deadline, last_repeat))["results"]
            except Exception as error:
                if isinstance(error, InvalidRequest) and len(batch) > 1:
                    # The server could not read some task, and only that task's call must fail.
                    for entry in waiting:
                        self._send([entry])
                    return
                for entry in waiting:
                    if not isinstance(error, OUTAGES) or min(entry.deadline, last_repeat) <= time.monotonic():
                        entry.outcome = copy.copy(error)
            else:
                start = 0
                for entry in batch:
                    entry.outcome = entry.outcome or results[start : start + entry.count]
                    start += entry.count
            self._unwoken.extend([entry for entry in waiting if entry.outcome is not None])
            self._wake_next()


def _call_for(batch: list[_Entry]) -> Call:
    fields = f'"requestId":"{new_request_id()}","requests":[{",".join(entry.items for entry in batch)}]'
    return Call("TaskService/EnqueueTasks", f"{{{fields}}}", body_of_repeat=f'{{{fields},"isRepeat":true}}')
