"""The keeper's main loop. It decides what to lease, and when each task starts.

A queue is busy if its last poll got all that it asked for. Busy queues take turns to fill the free slots, and to top up
the extra tasks that wait in hand. Any other queue waits in a long poll, which reserves no slot.
Nothing is leased while the worker stops, or while a task runs alone.
"""

import asyncio
import math
import os
import pickle
import signal
import socket
import traceback
from collections import deque
from collections.abc import Coroutine
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass
from time import monotonic
from typing import Any, NoReturn

from .._arguments import BATCH_ITEMS, duration, to_json
from .._connection import Interrupt
from .._errors import LeaseholdError
from .._outcomes import UNUSED, Outcome, postponed
from .._transport import POLL_SECONDS, Call, Transport, backoff, is_temporary
from .leases import TICK_SECONDS, Changes, Lease, Leases
from .process import LENGTH, STOP_SIGNALS, Settings

_LOOK_AHEAD_SECONDS = 0.02
_IN_HAND_SECONDS = 0.1
_ALONE_WAIT_SECONDS = 300
"""A running handler may never end, so a task waits only this long to be alone. It is then postponed for as long."""
_CLEAN_UP_SECONDS = 0.5
_WIND_UP_SECONDS = 1.2
_SAME_KEYSTROKE_SECONDS = 1
"""One Ctrl-C can arrive twice: from the terminal, and from a parent that passes signals on."""


@dataclass
class _Queue:
    name: str
    is_busy: bool = True
    gave_extras: bool = False
    """Whether its last poll brought extra tasks. Only then is a poll for nothing but extra tasks worth making."""
    is_quick: bool = False
    """Whether its last handler ended soon enough for its tasks to wait in hand."""
    has_responded: bool = False
    failures: int = 0


class Scheduler:
    def __init__(self, settings: Settings, worker: asyncio.StreamWriter) -> None:
        self._settings = settings
        self._worker = worker
        self._transport = Transport(settings.endpoint, POLL_SECONDS)
        self._changes = Changes()
        self._leases = Leases(self._transport, settings.lease, self._changes, self._send)
        self._queues = {name: _Queue(name) for name in settings.queues}
        self._turns = deque(self._queues.values())
        """The queues that have no poll open."""
        self._polls: set[Interrupt] = set()
        self._in_hand: deque[Lease] = deque()
        self._hand_emptied_at = 0.0
        self._returning: list[Lease] = []
        """The tasks that are being given back. A poll that overtook them would take tasks out of their order."""
        self._running: dict[int, Lease] = {}
        self._finish_times: deque[float] = deque(maxlen=BATCH_ITEMS)
        """When quick handlers have lately ended. As many extra tasks are wanted in hand."""
        self._alone: Lease | None = None
        self._granted_claim: str | None = None
        self._paused_for: str | None = None
        """The claim of another worker in the same process, which has a task to run alone."""
        self._postpones_until = 0.0
        self._stopping_since: float | None = None
        self._grace_end = math.inf
        self._coroutines: set[asyncio.Task[None]] = set()

    async def run(self, messages: asyncio.StreamReader, signals: asyncio.StreamReader) -> None:
        for part in self._read_messages(messages), self._read_signals(signals), self._take_turns(), self._watch_times():
            self._spawn(part)
        self._spawn(self._leases.keep_renewing())
        self._spawn(self._leases.keep_reporting(lambda: self._in_hand))
        await self._changes.until(lambda: self._stopping_since)
        while (self._running or self._leases.held) and monotonic() < self._grace_end:
            await asyncio.sleep(TICK_SECONDS / 4)
        for key in self._running:
            self._send("cancel", key)
        await self._changes.within(_CLEAN_UP_SECONDS, lambda: not self._running)
        self._give_back(list(self._running.values()))
        if not await self._changes.within(_WIND_UP_SECONDS, lambda: not self._polls and not self._leases.held):
            self._send("warning", "the server did not respond as the worker stopped, so tasks may stay leased")

    def _spawn(self, coroutine: Coroutine[Any, Any, None]) -> None:
        async def guarded() -> None:
            try:
                await coroutine
            except Exception:
                # A keeper that went on without one of its parts could hold leases for ever.
                traceback.print_exc()
                os._exit(1)

        task = asyncio.create_task(guarded())
        self._coroutines.add(task)
        task.add_done_callback(self._coroutines.remove)

    def _send(self, *message: object) -> None:
        if not self._worker.is_closing():
            self._worker.write(pickle.dumps(message))

    async def _read_messages(self, messages: asyncio.StreamReader) -> None:
        with suppress(asyncio.IncompleteReadError, ConnectionError):
            while True:
                for message in await _read_frame(messages):
                    self._handle(message)
                self._start_tasks()
        self._outlive_worker()

    def _handle(self, message: tuple[Any, ...]) -> None:
        match message:
            case "ended", key, outcome if key in self._running:
                self._ended(self._running.pop(key), outcome)
            case "progress", key, progress if self._running.get(key) in self._leases.held:
                self._running[key].progress = progress
            case "stop", grace:
                self._stop(grace)
            case "pause", claim:
                self._pause(claim)
            case "granted", claim:
                self._granted_claim = claim

    async def _read_signals(self, signals: asyncio.StreamReader) -> None:
        while received := await signals.read(1):
            if received[0] in STOP_SIGNALS:
                is_repeat = monotonic() - (self._stopping_since or math.inf) > _SAME_KEYSTROKE_SECONDS
                self._stop(0 if is_repeat and received[0] == signal.SIGINT else self._settings.grace)

    def _stop(self, grace: float) -> None:
        self._stopping_since = self._stopping_since or monotonic()
        self._grace_end = min(self._grace_end, monotonic() + grace)
        self._stop_leasing()

    def _pause(self, claim: str | None) -> None:
        async def report_drained() -> None:
            await self._changes.until(lambda: self._paused_for != claim or self._holds_only(0))
            self._send("drained", claim)

        self._paused_for = claim
        if claim:
            self._stop_leasing()
            self._spawn(report_drained())
        self._changes.notify()

    def _holds_only(self, leases: int) -> bool:
        return len(self._leases.held) == leases and not self._polls and not self._running

    def _stop_leasing(self) -> None:
        for poll in self._polls:
            poll.set()
        self._empty_hand()

    def _empty_hand(self) -> None:
        self._give_back(list(self._in_hand))
        self._in_hand.clear()
        self._hand_emptied_at = monotonic()

    def _outlive_worker(self) -> None:
        """Lets the leases of the running tasks run out, which is how the server finds a task that kills its workers."""
        self._leases.held.difference_update(self._running.values())
        self._running.clear()
        self._stop(0)

    def _check_worker(self) -> None:
        # A process that a handler has forked may keep the socket open after the worker has died.
        if os.getppid() != self._settings.worker_pid:
            self._outlive_worker()

    async def _watch_times(self) -> None:
        while await self._changes.until(lambda: self._leases.held):
            await asyncio.sleep(TICK_SECONDS)
            self._check_worker()
            self._leases.lose_expired()
            self._start_tasks()

    @property
    def _is_halted(self) -> bool:
        return bool(self._stopping_since or self._alone or self._paused_for)

    @property
    def _free_slots(self) -> int:
        return 0 if self._is_halted else self._settings.concurrency - len(self._running)

    def _extras_wanted(self, queue: _Queue) -> int:
        """Returns how many tasks the hand lacks, once that is at least as many as it has."""
        while self._finish_times and self._finish_times[0] < monotonic() - _LOOK_AHEAD_SECONDS:
            self._finish_times.popleft()
        missing = len(self._finish_times) - len(self._in_hand)
        return missing if missing >= len(self._in_hand) and queue.is_quick and self._settings.look_ahead else 0

    def _may_poll(self) -> bool:
        self._returning = [lease for lease in self._returning if lease in self._leases.held]
        if self._is_halted or self._returning or not self._turns or len(self._leases.unreported) >= BATCH_ITEMS:
            return False
        return bool(self._free_slots or (self._turns[0].gave_extras and self._extras_wanted(self._turns[0])))

    async def _take_turns(self) -> None:
        while await self._changes.until(self._may_poll):
            queue, interrupt = self._turns.popleft(), Interrupt()
            wanted = min(self._free_slots, BATCH_ITEMS)
            self._polls.add(interrupt)
            if queue.is_busy:
                wanted = math.ceil(wanted / sum(each.is_busy for each in self._queues.values()))
                extras = min(self._extras_wanted(queue), BATCH_ITEMS - wanted)
                await self._poll(queue, wanted, extras if wanted else max(extras, 1), 0, interrupt)
            else:
                self._spawn(self._poll(queue, wanted, 0, POLL_SECONDS, interrupt))

    async def _poll(self, queue: _Queue, wanted: int, extras: int, wait: float, interrupt: Interrupt) -> None:
        settings, sent_at = self._settings, monotonic()
        request = {
            "queue": queue.name,
            "tag": settings.tag,
            "maxTasks": wanted,
            "extraTasks": extras,
            "leaseDuration": duration(settings.lease, "lease"),
            "wait": duration(wait, "wait"),
            "announcesStart": True,
        }
        call = Call("TaskService/LeaseTasks", to_json(request), wait=wait, interrupt=interrupt if wait else None)
        leases = []
        try:
            response = await asyncio.to_thread(self._transport.attempt, call, wait + 5)
            leases = self._leases.add(queue.name, response.get("tasks", []), sent_at)
            queue.has_responded, queue.failures = True, 0
        except LeaseholdError as error:
            if not interrupt.is_set():
                self._poll_failed(queue, error)
        # A queue whose tasks found no slot needs a turn, or the busy queues would keep them out for ever.
        queue.is_busy = len(leases) >= min(wanted, self._free_slots + 1) or not queue.has_responded
        queue.gave_extras = len(leases) > wanted
        # A response that took long does not say how much of the leases is left, and a renewal does.
        is_unconfirmed = leases and monotonic() - sent_at > settings.lease / 3 and not await self._leases.renew(leases)
        if is_unconfirmed or (extras and sent_at < self._hand_emptied_at):
            self._give_back(leases)
        else:
            self._accept(leases, wanted)
        self._polls.remove(interrupt)
        self._changes.notify()
        self._spawn(self._await_turn(queue))

    async def _await_turn(self, queue: _Queue) -> None:
        await asyncio.sleep(backoff(queue.failures, 5) if queue.failures else 0)
        self._turns.append(queue)
        self._changes.notify()

    def _poll_failed(self, queue: _Queue, error: LeaseholdError) -> None:
        queue.failures += 1
        if queue.has_responded or is_temporary(error):
            self._send("warning", f"cannot lease from queue {queue.name}: {error}")
        else:
            # A worker that has never been able to lease is set up wrongly.
            self._send("error", error)
            self._stop(self._settings.grace)

    def _accept(self, leases: list[Lease], wanted: int) -> None:
        """Starts the tasks, keeps them in hand, or gives them back."""
        self._check_worker()
        suspect = next((lease for lease in leases if lease.task.get("runAlone")), None)
        if suspect and monotonic() < self._postpones_until:
            self._leases.end(suspect, postponed(_ALONE_WAIT_SECONDS))
        elif suspect and self._free_slots:
            self._alone = suspect
            self._stop_leasing()
            self._spawn(self._run_alone(suspect))
        # Only the extra tasks may wait in hand. If another queue has taken the slots of the others, they go back.
        kept = len(leases) if self._free_slots >= wanted else self._free_slots
        if suspect or self._is_halted:
            kept = 0
        self._give_back([lease for lease in leases[kept:] if lease is not self._alone])
        for lease in leases[:kept]:
            lease.since = monotonic()
            self._in_hand.append(lease)
        self._start_tasks()

    def _give_back(self, leases: list[Lease]) -> None:
        for lease in leases:
            self._leases.end(lease, UNUSED)
        self._returning += leases
        self._changes.notify()

    def _start_tasks(self) -> None:
        longest_wait = min(_IN_HAND_SECONDS - TICK_SECONDS, self._settings.lease / 3)
        if self._in_hand and self._in_hand[0].since < monotonic() - longest_wait:
            self._empty_hand()
        self._start([self._in_hand.popleft() for _ in range(min(len(self._in_hand), self._free_slots))])
        self._changes.notify()

    def _start(self, leases: list[Lease]) -> None:
        if leases := [lease for lease in leases if lease in self._leases.held]:
            for lease in leases:
                self._running[lease.key], lease.since = lease, monotonic()
            self._send("start", [(lease.key, lease.queue, lease.task) for lease in leases])

    def _ended(self, lease: Lease, outcome: Outcome) -> None:
        self._leases.end(lease, outcome)
        now, queue = monotonic(), self._queues[lease.queue]
        queue.is_quick = now - lease.since < _LOOK_AHEAD_SECONDS
        if queue.is_quick:
            self._finish_times.append(now)

    async def _run_alone(self, lease: Lease) -> None:
        """Runs a task that the server suspects of killing workers, so that a crash costs no other task an attempt."""
        held, claim = self._leases.held, f"{os.getpid()} {lease.key}"
        self._send("claim", claim)

        def is_off() -> bool:
            return bool(self._stopping_since or self._paused_for) or lease not in held

        def is_alone() -> bool:
            return self._holds_only(1) and self._granted_claim == claim

        if not await self._changes.within(_ALONE_WAIT_SECONDS, lambda: is_off() or is_alone()):
            self._postpones_until = monotonic() + _ALONE_WAIT_SECONDS
            self._leases.end(lease, postponed(_ALONE_WAIT_SECONDS))
        elif not is_off() and await self._leases.renew([lease], start=True) and not is_off():
            self._start([lease])
            await self._changes.until(lambda: not held and not self._running)
        self._alone = None
        self._send("release")
        self._give_back([lease])


async def _read_frame(stream: asyncio.StreamReader) -> Any:
    return pickle.loads(await stream.readexactly(*LENGTH.unpack(await stream.readexactly(LENGTH.size))))


def main(message_fd: str, signal_fd: str) -> None:
    async def run() -> NoReturn:
        messages, worker = await asyncio.open_connection(sock=socket.socket(fileno=int(message_fd)))
        signals, _ = await asyncio.open_connection(sock=socket.socket(fileno=int(signal_fd)))
        [(settings,)] = await _read_frame(messages)
        # Each queue may have a long poll open, and no renewal must wait for a thread.
        asyncio.get_running_loop().set_default_executor(ThreadPoolExecutor(len(settings.queues) + 32))
        await Scheduler(settings, worker).run(messages, signals)
        # A normal exit would wait for calls that hang on a silent link.
        os._exit(0)

    asyncio.run(run())
