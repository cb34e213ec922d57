"""Makes calls over a pool of connections, and repeats them for as long as that is safe."""

import asyncio
import math
import os
import random
import threading
import time
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from contextlib import suppress
from dataclasses import dataclass
from typing import Generic, TypeVar

from ._arguments import Message, duration, to_json
from ._connection import Connection, Endpoint, Interrupt
from ._errors import (
    AlreadyExists,
    DeadlineExceeded,
    InvalidRequest,
    LeaseholdError,
    NotFound,
    OutcomeUnknown,
    Unavailable,
)

T = TypeVar("T")

OUTAGES = (Unavailable, OutcomeUnknown)
POLL_SECONDS = 20
LONGEST_TIMEOUT = 300
"""The server remembers a request id for twice as long."""

_SILENCE_SECONDS = 5
"""A connection that is silent for this long is replaced. Each further attempt waits longer, for a slow server."""
_MOST_IDLE_CONNECTIONS = 32


class PerProcess(Generic[T]):
    """Gives each process its own value, so that a forked child touches no socket, lock or call of its parent."""

    def __init__(self, create: Callable[[], T]) -> None:
        self._create = create
        self._values: dict[int, T] = {}

    def get(self) -> T:
        pid = os.getpid()
        return self._values[pid] if pid in self._values else self._values.setdefault(pid, self._create())


def new_request_id() -> str:
    """Ids begin with the time, so that the server appends them to its index."""
    return f"{time.time_ns() // 1_000_000:x}{os.urandom(8).hex()}"


def is_temporary(error: LeaseholdError) -> bool:
    return isinstance(error, OUTAGES) or error.reason == "OVERLOADED"


def backoff(failures: int, longest: float) -> float:
    return min(0.05 * 2.0 ** min(failures, 16), longest) * random.uniform(0.5, 1)


@dataclass
class Call:
    """One request, across all its attempts."""

    method: str
    body: str
    is_repeatable: bool = True
    """Whether it may be sent again when an earlier attempt may have been carried out."""
    body_of_repeat: str | None = None
    wait: float = 0
    """How long the server may hold the request."""
    interrupt: Interrupt | None = None
    is_in_doubt: bool = False
    failures: int = 0


class Transport:
    def __init__(self, endpoint: Endpoint, timeout: float) -> None:
        self.endpoint = endpoint
        self.timeout = timeout
        self._idle = PerProcess[deque[Connection]](lambda: deque(maxlen=_MOST_IDLE_CONNECTIONS))
        self._outage = "no server responded in time"

    def close(self) -> None:
        self._idle.get().clear()

    def call(self, method: str, request: Message, is_repeatable: bool = True) -> Message:
        return self.send(Call(method, to_json(request), is_repeatable), time.monotonic() + self.timeout)

    def pages(self, method: str, request: Message, key: str) -> Iterator[Message]:
        token = None
        while token != "":
            page = self.call(method, {**request, "pageSize": 1000, "pageToken": token})
            yield from page.get(key, [])
            token = page.get("nextPageToken", "")

    def watch(
        self, method: str, request: Message, timeout: float | None, interrupt: Interrupt | None
    ) -> Iterator[Message]:
        """Repeats a long poll through any outage, until the caller has seen enough or the timeout has passed."""
        deadline = time.monotonic() + (math.inf if timeout is None else timeout)
        while True:
            wait = min(max(deadline - time.monotonic(), 0), POLL_SECONDS)
            call = Call(method, to_json({**request, "wait": duration(wait, "wait")}), wait=wait, interrupt=interrupt)
            outage = ""
            try:
                # The extra second lets the response to the last poll arrive.
                response = self.send(call, time.monotonic() + wait + 1)
            except LeaseholdError as error:
                if not is_temporary(error):
                    raise
                outage = f": {error}"
                time.sleep(backoff(2, 1))
            else:
                yield response
            if time.monotonic() >= deadline or (interrupt and interrupt.is_set()):
                name = request["name"]
                raise DeadlineExceeded(f"DEADLINE_EXCEEDED: {name} was not seen to end within {timeout} s{outage}")

    def send(self, call: Call, deadline: float) -> Message:
        """Repeats the call until it has a response. If the deadline comes first, it can be resumed with a later one."""
        cause = None
        while (left := deadline - time.monotonic()) > 0 and not (call.interrupt and call.interrupt.is_set()):
            silence = _SILENCE_SECONDS * (call.failures + 1) if call.is_repeatable else left
            try:
                return self.attempt(call, min(left, call.wait + silence))
            except (InvalidRequest, NotFound, AlreadyExists):
                raise
            except LeaseholdError as error:
                if isinstance(error, OutcomeUnknown) and call.is_repeatable:
                    call.is_in_doubt = True
                # Any other refusal of a repeat does not say whether the earlier attempt has stored its tasks.
                elif not (isinstance(error, Unavailable) or (call.is_in_doubt and call.body_of_repeat)):
                    raise
                cause, self._outage = error, str(error).partition(": ")[2]
            call.failures += 1
            time.sleep(max(min(backoff(call.failures, 1), deadline - time.monotonic()), 0))
        if call.is_in_doubt:
            raise OutcomeUnknown(f"OUTCOME_UNKNOWN: {self._outage}") from cause
        raise Unavailable(f"TRANSIENT_ERROR: {self._outage}") from cause

    def attempt(self, call: Call, timeout: float) -> Message:
        idle = self._idle.get()
        connection = _take_open(idle) or Connection(self.endpoint, max(timeout - call.wait, min(timeout, 5)))
        body = call.body_of_repeat if call.is_in_doubt and call.body_of_repeat else call.body
        try:
            return connection.post(call.method, body.encode(), timeout, call.interrupt)
        except OutcomeUnknown:
            # What has broken this connection has probably broken the idle ones too.
            idle.clear()
            raise
        finally:
            if connection.is_ready and not (call.interrupt and call.interrupt.is_set()):
                idle.append(connection)


def _take_open(idle: deque[Connection]) -> Connection | None:
    with suppress(IndexError):
        while not (connection := idle.pop()).is_open():
            pass
        return connection
    return None


async def interruptible(work: Callable[[Interrupt], T]) -> T:
    """Runs a long poll for an event loop, and ends it if the caller is cancelled."""
    interrupt = Interrupt()
    try:
        return await in_own_thread(lambda: work(interrupt))
    finally:
        interrupt.set()


def in_own_thread(work: Callable[[], T]) -> asyncio.Future[T]:
    """Works like asyncio.to_thread, but leaves the loop's few shared threads free, because the work may take hours."""
    future: Future[T] = Future()
    future.set_running_or_notify_cancel()

    def run() -> None:
        try:
            future.set_result(work())
        except BaseException as error:
            future.set_exception(error)

    threading.Thread(target=run, name="leasehold-wait", daemon=True).start()
    return asyncio.wrap_future(future)
