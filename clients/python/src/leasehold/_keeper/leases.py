"""Renews the leases that the keeper holds, and reports how they end."""

import asyncio
import itertools
import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from time import monotonic

from .._arguments import BATCH_BYTES, Message, duration, in_batches, to_json
from .._errors import InvalidRequest, LeaseholdError, error_from
from .._outcomes import Outcome
from .._transport import Call, Transport, backoff, is_temporary

TICK_SECONDS = 0.04

_CANCEL_CHECK_SECONDS = 2
"""However long a lease is, it is renewed this often, because the response is how a worker learns of a cancel."""
_PROGRESS_SECONDS = 1
_LOST_REASONS = ("TASK_LEASE_EXPIRED", "UNKNOWN_TASK", "UNKNOWN_QUEUE", "INVALID_QUEUE_MODE")
_RESCHEDULES_AT_ONCE = 16
_ITEM_BYTES = 200


class Changes(asyncio.Event):
    """Lets coroutines wait for a condition on the keeper's state. Whatever changes that state calls `notify`."""

    def notify(self) -> None:
        self.set()
        self.clear()

    async def until(self, condition: Callable[[], object]) -> bool:
        while not condition():
            await self.wait()
        return True

    async def within(self, timeout: float, condition: Callable[[], object]) -> bool:
        """Returns whether the condition came true in time."""
        with suppress(asyncio.TimeoutError):
            await asyncio.wait_for(self.until(condition), timeout)
        return bool(condition())


@dataclass(eq=False, slots=True)
class Lease:
    queue: str
    task: Message
    expires: float
    """By this machine's clock, counted from when the request was made, since the server's clock may differ."""
    arrived: float
    renew_at: float
    since: float = 0
    """When it was put in hand, or when it started."""
    progress: str | None = None
    """This is set until the server has it."""
    progress_at: float = 0
    outcome: Outcome | None = None
    key: int = field(default_factory=itertools.count().__next__)
    """Names the lease in messages. The same task may be leased again while a handler that has lost it still runs."""

    def is_due(self, now: float) -> bool:
        return self.renew_at <= now or (self.progress is not None and self.progress_at <= now)

    def request(self, fields: Message) -> Message:
        return {"queue": self.queue, "name": self.task["name"], "leaseToken": self.task["leaseToken"], **fields}


class Leases:
    def __init__(self, transport: Transport, length: float, changes: Changes, tell: Callable[..., None]) -> None:
        """`tell` sends a message to the worker."""
        self.held: set[Lease] = set()
        """The leases that are not lost, and whose end the server has not confirmed."""
        self.unreported: list[Lease] = []
        self._transport = transport
        self._length = length
        self._interval = min(length / 3, _CANCEL_CHECK_SECONDS)
        self._changes = changes
        self._tell = tell

    def add(self, queue: str, tasks: list[Message], sent_at: float) -> list[Lease]:
        now = monotonic()
        leases = [Lease(queue, task, sent_at + self._length, now, now + self._interval) for task in tasks]
        self.held.update(leases)
        return leases

    def end(self, lease: Lease, outcome: Outcome) -> None:
        if lease in self.held and lease.outcome is None:
            lease.outcome, lease.progress_at = outcome, 0
            self.unreported.append(lease)

    def lose_expired(self) -> None:
        # A lease from a long poll may look older than it is, so every lease gets time for a renewal.
        now = monotonic()
        for lease in [each for each in self.held if max(each.expires, each.arrived + self._length / 2) < now]:
            self._lose(lease, "it ran out before the server confirmed a renewal")

    def _lose(self, lease: Lease, cause: str) -> None:
        lease.progress, lease.renew_at = None, math.inf
        # An outcome is reported all the same, because the server accepts a late delete.
        if lease in self.held and lease.outcome is None:
            self.held.remove(lease)
            self._tell("cancel", lease.key)
            if not cause.startswith("UNKNOWN_TASK"):
                self._tell("warning", f"the lease of task {lease.task['name']} in queue {lease.queue} is lost: {cause}")

    async def keep_renewing(self) -> None:
        while await self._changes.until(lambda: self.held):
            now = monotonic()
            due = [lease for lease in self.held if lease.is_due(now)]
            for batch in in_batches(due, _share_of_call):
                await self.renew(batch)
            await asyncio.sleep(TICK_SECONDS)

    async def renew(self, leases: list[Lease], start: bool = False) -> bool:
        """Sends any progress too. Returns whether all were renewed."""
        sent_at, fields = monotonic(), {"leaseDuration": duration(self._length, "lease"), "start": start}
        requests = [lease.request({**fields, "progress": lease.progress}) for lease in leases]
        errors = await self._call("ModifyLeases", requests, timeout=min(self._length / 2, 5))
        for lease, request, error in zip(leases, requests, errors, strict=True):
            if error is None:
                lease.expires, lease.renew_at = sent_at + self._length, sent_at + self._interval
                if request["progress"] is not None:
                    lease.progress_at = 0 if lease.outcome else sent_at + _PROGRESS_SECONDS
                if request["progress"] == lease.progress:
                    lease.progress = None
            elif error.reason in _LOST_REASONS:
                self._lose(lease, str(error))
            else:
                lease.renew_at = lease.progress_at = monotonic() + self._interval / 8
        self._changes.notify()
        return not any(errors)

    async def keep_reporting(self, gathers: Callable[[], object]) -> None:
        """Sends the outcomes, each after its task's progress. While `gathers`, more are about to come."""
        failures = 0
        while await self._changes.until(lambda: any(lease.progress is None for lease in self.unreported)):
            if gathers():
                await asyncio.sleep(0.01)
            ready = [lease for lease in self.unreported if lease.progress is None]
            self.unreported = [lease for lease in self.unreported if lease.progress is not None]
            for method in {lease.outcome[0] for lease in ready if lease.outcome}:
                leases = [lease for lease in ready if lease.outcome and lease.outcome[0] == method]
                least = 1 / _RESCHEDULES_AT_ONCE if method == "RescheduleTask" else 0
                for batch in in_batches(leases, partial(_share_of_call, least=least)):
                    await self._report(method, batch, timeout=5 * min(failures + 1, 6))
            failures = failures + 1 if any(lease in self.held for lease in ready) else 0
            if failures:
                await asyncio.sleep(backoff(failures, 0.5))

    async def _report(self, method: str, leases: list[Lease], timeout: float) -> None:
        requests = [lease.request(lease.outcome[1]) for lease in leases if lease.outcome]
        errors = await self._call(method, requests, timeout)
        for lease, request, error in zip(leases, requests, errors, strict=True):
            if isinstance(error, InvalidRequest) and "result" in request:
                # A proxy may refuse a large request, and a result must never stop its task from completing.
                lease.outcome = (method, {"resultError": str(error)})
                self.unreported.append(lease)
            elif error and is_temporary(error):
                self.unreported.append(lease)
            else:
                self.held.discard(lease)
        self._changes.notify()

    async def _call(self, method: str, requests: list[Message], timeout: float) -> list[LeaseholdError | None]:
        """Makes one attempt, and returns each request's error."""
        if method == "RescheduleTask" and len(requests) > 1:
            return await self._call_singly(method, requests, timeout)
        body = to_json(requests[0] if method == "RescheduleTask" else {"requests": requests})
        errors: list[LeaseholdError | None]
        try:
            response = await asyncio.to_thread(self._transport.attempt, Call(f"TaskService/{method}", body), timeout)
            errors = [error_from(each["error"]) if "error" in each else None for each in response.get("results", [{}])]
        except LeaseholdError as error:
            if isinstance(error, InvalidRequest) and len(requests) > 1:
                # A proxy may find the batch too large, which must not cost the small requests in it.
                return await self._call_singly(method, requests, timeout)
            errors = [error] * len(requests)
        if unexpected := next((each for each in errors if each and each.reason not in _LOST_REASONS), None):
            self._tell("warning", f"{method} failed: {unexpected}")
        return errors

    async def _call_singly(self, method: str, requests: list[Message], timeout: float) -> list[LeaseholdError | None]:
        return [only for (only,) in await asyncio.gather(*(self._call(method, [each], timeout) for each in requests))]


def _share_of_call(lease: Lease, least: float = 0) -> float:
    fields = lease.outcome[1] if lease.outcome else {}
    size = _ITEM_BYTES + len(lease.task["name"]) + len(lease.progress or "") + (len(to_json(fields)) if fields else 0)
    return max(size / BATCH_BYTES, least)
