"""The worker, which runs handlers on the tasks that its keeper leases."""

import asyncio
import contextvars
import inspect
import logging
import os
import threading
import time
from collections import deque
from collections.abc import Awaitable, Callable
from contextlib import ExitStack, suppress
from functools import lru_cache, partial
from typing import TypeVar

from . import _arguments as check
from . import _tracing as tracing
from ._arguments import Duration
from ._client import Client
from ._errors import printable
from ._keeper.neighbours import NEIGHBOURS
from ._keeper.process import KeeperProcess, Settings
from ._outcomes import UNUSED, Outcome, completed, raised
from ._task import Task
from ._transport import in_own_thread

Handler = Callable[[Task], object]
H = TypeVar("H", bound=Handler)

_log = logging.getLogger("leasehold")

_LONGEST_LEASE = 7 * 86400
_STOP_GRACE = 25
_SAME_WARNING_SECONDS = 10


class Worker:
    """Runs up to `concurrency` handlers at once, for all its queues together.

    `lease` is how long a task stays hidden from other workers if this one dies; a handler may take any time. With
    `look_ahead`, a worker whose handlers are quick leases about 20 ms of work in advance. With `tag`, it takes only the
    tasks that have this tag.
    """

    def __init__(
        self, client: Client, *, concurrency: int = 1, lease: Duration = 60, look_ahead: bool = True, tag: str = ""
    ) -> None:
        if check.integer(concurrency, "concurrency") < 1:
            raise ValueError(f"concurrency must be at least 1, not {concurrency}")
        self._transport = check.typed(client, "client", Client)._transport
        self._settings = partial(
            Settings,
            endpoint=self._transport.endpoint,
            concurrency=concurrency,
            lease=check.seconds(lease, "lease", 0.1, _LONGEST_LEASE),
            look_ahead=check.flag(look_ahead, "look_ahead"),
            tag=check.text(tag, "tag"),
        )
        self._handlers: dict[str, Handler] = {}
        self._has_run = False
        self._pool: _HandlerPool | None = None
        self._stop_grace: float | None = None

    def handler(self, queue: str) -> Callable[[H], H]:
        """Makes the decorated `def` or `async def` function the handler of a pull queue.

        What it returns is the task's result, as JSON or bytes. If it raises, the attempt has failed.
        """
        check.text(queue, "queue")

        def register(function: H) -> H:
            if not callable(function) or inspect.isgeneratorfunction(function) or inspect.isasyncgenfunction(function):
                raise TypeError("a handler must be a function that does not yield")
            if queue in self._handlers:
                raise ValueError(f"queue {queue} has a handler already")
            if self._has_run:
                raise RuntimeError("a handler must be added before the worker runs")
            self._handlers[queue] = function
            return function

        return register

    def run(self, *, grace: Duration = _STOP_GRACE) -> None:
        """Works until `stop`, or in the main thread until SIGTERM or SIGINT, which stop it with this `grace`.

        It outlasts any outage, but raises if the server refuses its first poll of a queue, as it does a wrong token.
        """
        loop = asyncio.new_event_loop()

        def run_loop() -> None:
            loop.run_forever()
            loop.close()

        threading.Thread(target=run_loop, name="leasehold-async-handlers", daemon=True).start()
        try:
            self._serve(loop, check.seconds(grace, "grace"))
        finally:
            loop.call_soon_threadsafe(loop.stop)

    async def run_async(self, *, grace: Duration = _STOP_GRACE) -> None:
        """Works until `stop`, with async handlers on the current loop. Cancelling it stops it with this `grace`."""
        serve = partial(self._serve, asyncio.get_running_loop(), check.seconds(grace, "grace"))
        serving = in_own_thread(serve)
        try:
            await asyncio.shield(serving)
        except asyncio.CancelledError:
            self.stop(grace=grace)
            await serving
            raise

    def stop(self, *, grace: Duration = _STOP_GRACE) -> None:
        """Takes no more tasks, and returns at once. Any thread may call it.

        Handlers that still run after `grace` are cancelled, and their tasks are given back with no attempt counted.
        `run` returns within 2 more seconds. A worker runs only once.
        """
        self._stop_grace = check.seconds(grace, "grace")
        if self._pool:
            self._pool.stop(self._stop_grace)

    def _serve(self, loop: asyncio.AbstractEventLoop, grace: float) -> None:
        if not self._handlers:
            raise RuntimeError("the worker has no handler: add one with @worker.handler(QUEUE)")
        if self._has_run:
            raise RuntimeError("a worker runs only once")
        self._has_run = True
        keeper = KeeperProcess(self._settings(worker_pid=os.getpid(), queues=list(self._handlers), grace=grace))
        self._pool = pool = _HandlerPool(self._handlers, loop, keeper)
        neighbours, refusal, report_progress = NEIGHBOURS.get(), None, partial(keeper.send, "progress")
        try:
            with ExitStack() as stack:
                stack.enter_context(neighbours.joined_by(keeper))
                if threading.current_thread() is threading.main_thread():
                    stack.enter_context(keeper.taking_signals())
                if self._stop_grace is not None:
                    pool.stop(self._stop_grace)
                for message in keeper.messages():
                    match message:
                        case "start", tasks:
                            for key, queue, leased in tasks:
                                pool.start(key, Task(queue, leased, self._transport, partial(report_progress, key)))
                        case "cancel", key:
                            pool.cancel(key)
                        case "claim", claim:
                            neighbours.claim(keeper, claim)
                        case "drained", claim:
                            neighbours.drained(keeper, claim)
                        case ("release",):
                            neighbours.release(keeper)
                        case "warning", text:
                            _warn(text, int(time.monotonic() / _SAME_WARNING_SECONDS))
                        case "error", error:
                            refusal = error
        finally:
            pool.close()
            status = keeper.close()
        if status != 0:
            raise RuntimeError(f"the process that keeps the worker's leases has ended with status {status}")
        if refusal:
            raise refusal


@lru_cache
def _warn(text: str, period: int) -> None:
    """Logs each text once in a period, because an outage makes many calls fail in the same way."""
    _log.warning("%s", printable(text))


class _HandlerPool:
    """Has a thread for each handler that runs. They are daemons, so a handler that never ends cannot delay an exit."""

    def __init__(self, handlers: dict[str, Handler], loop: asyncio.AbstractEventLoop, keeper: KeeperProcess) -> None:
        self._handlers = handlers
        self._loop = loop
        self._keeper = keeper
        self._tasks: dict[int, Task] = {}
        self._starts: deque[int | None] = deque()
        self._asleep = threading.Lock()
        """Idle threads wait for this lock. They are woken one by one, so a run of quick tasks needs only one."""
        self._threads = 0
        self._is_stopping = False

    def start(self, key: int, task: Task) -> None:
        self._tasks[key] = task
        if len(self._tasks) > self._threads:
            self._threads += 1
            threading.Thread(target=self._work, name=f"leasehold-handler-{self._threads}", daemon=True).start()
        self._starts.append(key)
        self._wake_one()

    def cancel(self, key: int) -> None:
        if task := self._tasks.get(key):
            task._cancel()

    def stop(self, grace: float) -> None:
        self._is_stopping = True
        self._keeper.send("stop", grace)

    def close(self) -> None:
        for key in list(self._tasks):
            self.cancel(key)
        self._starts.extend([None] * self._threads)
        self._wake_one()

    def _wake_one(self) -> None:
        if self._asleep.locked():
            with suppress(RuntimeError):
                self._asleep.release()

    def _work(self) -> None:
        while True:
            try:
                key = self._starts.popleft()
            except IndexError:
                self._keeper.flush()
                self._asleep.acquire()
                continue
            # The thread that takes the last task sends the outcomes so far, so none waits for a slow handler.
            if self._starts:
                self._wake_one()
            else:
                self._keeper.flush()
            if key is None:
                return
            # In a new context, no task sees the context variables of the one before it.
            outcome = contextvars.Context().run(self._attempt, self._tasks[key])
            del self._tasks[key]
            self._keeper.unsent.append(("ended", key, outcome))

    def _attempt(self, task: Task) -> Outcome:
        if task.cancelled:
            return UNUSED
        try:
            with tracing.processing(task.queue, task.name, task.attempt, task.metadata):
                returned = self._handlers[task.queue](task)
                if inspect.isawaitable(returned):
                    returned, error = asyncio.run_coroutine_threadsafe(_settled(task, returned), self._loop).result()
                    if error is not None:
                        raise error
            # A handler that was told to stop may have returned with its work half done.
            return UNUSED if task.cancelled else completed(returned if task._is_kept else None)
        except BaseException as error:
            # A loop that shuts down cancels its handlers along with `run_async`, and their tasks are not to blame.
            is_interrupted = task.cancelled or (isinstance(error, asyncio.CancelledError) and self._is_stopping)
            outcome = UNUSED if is_interrupted else raised(error)
            if "error" in outcome[1]:
                _log.error("%r failed: %s", task, printable(outcome[1]["error"]))
            return outcome


async def _settled(task: Task, awaitable: Awaitable[object]) -> tuple[object, BaseException | None]:
    """Returns what was raised, because a SystemExit would end the loop, and with it every other handler."""
    current = asyncio.current_task()
    assert current
    try:
        with task._on_cancel(partial(current.get_loop().call_soon_threadsafe, current.cancel)):
            return await awaitable, None
    except BaseException as error:
        return None, error
