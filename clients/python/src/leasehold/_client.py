"""The client, and its handle on a queue."""

from __future__ import annotations

import asyncio
import inspect
import os
import time
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from typing import TYPE_CHECKING, Any

from . import _arguments as check
from . import _tracing as tracing
from ._arguments import Duration, Message, OnFinish, TaskOptions, WorkflowTask
from ._connection import DEFAULT_URL, Endpoint, File, Interrupt
from ._enqueuer import Enqueuer
from ._errors import LeaseholdError, TaskCancelled, TaskFailed, error_from, printable
from ._responses import Enqueued, Result, Schedule, TaskInfo, WorkflowInfo, progress_from, read, result_from, time_from
from ._transport import LONGEST_TIMEOUT, PerProcess, Transport, interruptible
from ._workflow import Workflow, create_workflow

if TYPE_CHECKING:
    from typing_extensions import Unpack

OnProgress = Callable[[Any], object] | None
_ItemResult = Enqueued | LeaseholdError

_KEEP_FOR_RUN = 3600


class Client:
    """Calls one server, at its HTTP port. Threads, event loops and forked processes can all share a client.

    The defaults come from LEASEHOLD_URL, LEASEHOLD_TOKEN, LEASEHOLD_CA, LEASEHOLD_CLIENT_CERT and LEASEHOLD_CLIENT_KEY.
    These describe one server, so a client with any other `url` reads none of them. A call is repeated through an outage
    until `timeout` has passed.
    """

    def __init__(
        self,
        url: str | None = None,
        *,
        token: str | None = None,
        ca: File = None,
        client_cert: File = None,
        client_key: File = None,
        timeout: Duration = 20,
    ) -> None:
        usual_url = os.environ.get("LEASEHOLD_URL", "").strip().rstrip("/") or DEFAULT_URL
        url = usual_url if url is None else check.text(url, "url").rstrip("/")

        def variable(name: str) -> str | None:
            return (os.environ.get(f"LEASEHOLD_{name}", "").strip() or None) if url == usual_url else None

        def file(given: File, name: str) -> File:
            # The files are read for each connection, and the working folder may have changed by then.
            path = given or variable(name)
            return os.path.abspath(path) if isinstance(path, str | os.PathLike) else path

        token = variable("TOKEN") if token is None else token
        files = file(ca, "CA"), file(client_cert, "CLIENT_CERT"), file(client_key, "CLIENT_KEY")
        endpoint = Endpoint(url, token, *files)
        self._transport = Transport(endpoint, check.seconds(timeout, "timeout", 0.001, LONGEST_TIMEOUT))
        self._enqueuer = PerProcess(partial(Enqueuer, self._transport))

    def __enter__(self) -> Client:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        """Closes the idle connections. A later call opens a new one."""
        self._transport.close()

    def queue(self, name: str = "default") -> Queue:
        return Queue(self, name)

    def workflow(self, name: str) -> Workflow:
        return Workflow(self._transport, name)

    def workflows(self) -> Iterator[WorkflowInfo]:
        """Lists the workflows, newest first."""
        listed = self._transport.pages("WorkflowService/ListWorkflows", {}, "workflows")
        return (read(WorkflowInfo, each) for each in listed)

    def create_workflow(
        self,
        tasks: Iterable[WorkflowTask] = (),
        *,
        name: str = "",
        on_finish: OnFinish | None = None,
        open: bool = False,
        keep: Duration | None = None,
    ) -> Workflow:
        """Creates a workflow of any size. If it is `open`, it does not finish until `Workflow.add` closes it."""
        request: Message = {"name": check.text(name, "name"), "open": check.flag(open, "open")}
        request["keep"] = None if keep is None else check.duration(keep, "keep")
        return create_workflow(self._transport, request, tasks, on_finish)

    def call(self, method: str, request: Mapping[str, object]) -> dict[str, Any]:
        """Makes any call of the API, such as "QueueService/PauseQueue", in its JSON form. It is never sent twice."""
        if not check.text(method, "method").replace("/", "", 1).isalpha() or not method.isascii():
            raise ValueError(f"method must be like 'QueueService/GetQueue', not {method!r}")
        return self._transport.call(method, dict(request), is_repeatable=False)


class Queue:
    """A handle on a queue, from `Client.queue`."""

    def __init__(self, client: Client, name: str) -> None:
        self.name = check.text(name, "name")
        self._transport = client._transport
        self._enqueuer = client._enqueuer

    def enqueue(self, **task: Unpack[TaskOptions]) -> Enqueued:
        """Returns when the task is on the server's disk. It is stored once, however often it has to be sent."""
        spec = check.task_spec(task)
        with tracing.sending(self.name, [spec]) as span:
            return _only(self._enqueuer.get().enqueue([self._item(spec)]), span)

    async def enqueue_async(self, **task: Unpack[TaskOptions]) -> Enqueued:
        spec = check.task_spec(task)
        with tracing.sending(self.name, [spec]) as span:
            return _only(await self._enqueuer.get().enqueue_async([self._item(spec)]), span)

    def enqueue_many(self, tasks: Iterable[TaskOptions]) -> list[Enqueued]:
        """Stores any number of tasks, in order. If some fail, it raises the first error, with `results` set."""
        with self._list(tasks) as (batches, results):
            for batch in batches:
                results += map(_enqueued_or_error, self._enqueuer.get().enqueue(batch))
            return list(map(_or_raise, results))

    async def enqueue_many_async(self, tasks: Iterable[TaskOptions]) -> list[Enqueued]:
        with self._list(tasks) as (batches, results):
            for batch in batches:
                results += map(_enqueued_or_error, await self._enqueuer.get().enqueue_async(batch))
            return list(map(_or_raise, results))

    def run(
        self, *, timeout: Duration | None = None, on_progress: OnProgress = None, **task: Unpack[TaskOptions]
    ) -> Result:
        """Enqueues a task and waits for its result. The task is kept for an hour, unless `keep` says otherwise."""
        time_left = _countdown(timeout, on_progress)
        return self.wait(self.enqueue(**_kept(task)).name, timeout=time_left(), on_progress=on_progress)

    async def run_async(
        self, *, timeout: Duration | None = None, on_progress: OnProgress = None, **task: Unpack[TaskOptions]
    ) -> Result:
        time_left = _countdown(timeout, on_progress)
        enqueued = await self.enqueue_async(**_kept(task))
        return await self.wait_async(enqueued.name, timeout=time_left(), on_progress=on_progress)

    def wait(self, name: str, *, timeout: Duration | None = None, on_progress: OnProgress = None) -> Result:
        """Returns a kept task's result, or raises TaskFailed, TaskCancelled, ResultLost or DeadlineExceeded."""
        return self._wait(name, _countdown(timeout, on_progress)(), on_progress, None)

    async def wait_async(self, name: str, *, timeout: Duration | None = None, on_progress: OnProgress = None) -> Result:
        """Works like `wait`, and calls `on_progress` on the event loop."""
        limit, loop = _countdown(timeout, on_progress)(), asyncio.get_running_loop()
        on_loop = on_progress and (lambda progress: loop.call_soon_threadsafe(on_progress, progress))
        return await interruptible(lambda interrupt: self._wait(name, limit, on_loop, interrupt))

    def get_task(self, name: str) -> TaskInfo:
        return read(TaskInfo, self._call("TaskService/GetTask", name)["task"])

    def cancel_task(self, name: str) -> None:
        """Ends a live task at once. A handler that is running it is told within about 2 seconds."""
        self._call("TaskService/CancelTask", name, is_repeatable=False)

    def cancel_tasks(self, *, tag: str) -> int:
        """Cancels the live tasks of one tag, and returns their number."""
        request = {"queue": self.name, "tag": check.text(tag, "tag")}
        return int(self._transport.call("TaskService/CancelTasks", request, is_repeatable=False).get("cancelled", 0))

    def put_schedule(
        self,
        name: str,
        *,
        cron: str,
        timezone: str = "UTC",
        task: TaskOptions | None = None,
        paused: bool | None = None,
        allow_overlap: bool = False,
        skip_missed: bool = False,
    ) -> Schedule:
        """Creates or replaces a schedule. It keeps its next run and its pause, so every process may put at start-up."""
        schedule = {
            "queue": self.name,
            "name": check.text(name, "name"),
            "cron": check.text(cron, "cron"),
            "timezone": check.text(timezone, "timezone"),
            "task": None if task is None else check.task_spec(task, "task."),
            "paused": None if paused is None else check.flag(paused, "paused"),
            "allowOverlap": check.flag(allow_overlap, "allow_overlap"),
            "skipMissed": check.flag(skip_missed, "skip_missed"),
        }
        return read(Schedule, self._transport.call("ScheduleService/PutSchedule", {"schedule": schedule})["schedule"])

    def get_schedule(self, name: str) -> Schedule:
        return read(Schedule, self._call("ScheduleService/GetSchedule", name)["schedule"])

    def run_schedule(self, name: str) -> str | None:
        """Makes a run now. Returns the name of its task, or None if the run was skipped."""
        response = self._call("ScheduleService/RunSchedule", name, is_repeatable=False)
        return None if response.get("skipped") else str(response["schedule"]["lastTask"])

    def delete_schedule(self, name: str) -> None:
        self._call("ScheduleService/DeleteSchedule", name, is_repeatable=False)

    def schedules(self) -> Iterator[Schedule]:
        listed = self._transport.pages("ScheduleService/ListSchedules", {"queue": self.name}, "schedules")
        return (read(Schedule, each) for each in listed)

    def _call(self, method: str, name: str, is_repeatable: bool = True) -> Message:
        return self._transport.call(method, {"queue": self.name, "name": check.text(name, "name")}, is_repeatable)

    def _item(self, spec: Message) -> str:
        return check.to_json({"queue": self.name, "task": spec})

    @contextmanager
    def _list(self, tasks: Iterable[TaskOptions]) -> Iterator[tuple[Iterator[list[str]], list[_ItemResult]]]:
        """Checks all the tasks, and yields their batches and a list for the results, which an error then carries."""
        specs = [check.task_spec(task, f"tasks[{index}].") for index, task in enumerate(tasks)]
        results: list[_ItemResult] = []
        with tracing.sending(self.name, specs):
            try:
                yield check.in_batches(map(self._item, specs), lambda item: len(item) / check.BATCH_BYTES), results
            except LeaseholdError as error:
                error.results = results + [error] * (len(specs) - len(results))
                raise

    def _wait(self, name: str, timeout: float | None, on_progress: OnProgress, interrupt: Interrupt | None) -> Result:
        request = {"queue": self.name, "name": check.text(name, "name"), "seenProgress": 0 if on_progress else None}
        polls = self._transport.watch("TaskService/WaitTask", request, timeout, interrupt)
        try:
            while True:
                poll = next(polls)
                if on_progress and poll.get("progressCount", 0) != request["seenProgress"]:
                    request["seenProgress"] = poll.get("progressCount", 0)
                    on_progress(progress_from(poll.get("progress", "")))
                match poll["state"].removeprefix("TASK_STATE_"):
                    case "COMPLETED":
                        return result_from(name, poll)
                    case "CANCELLED":
                        raise TaskCancelled(f"TASK_CANCELLED: task {name} was cancelled")
                    case "FAILED" | "SKIPPED" as state:
                        cause = printable(poll.get("error", ""))
                        raise TaskFailed(f"TASK_{state}: task {name} {state.lower()}: {cause}")
        except LeaseholdError as error:
            error.task_name = name
            raise


def _enqueued_or_error(result: Message) -> _ItemResult:
    if "error" in result:
        return error_from(result["error"])
    return Enqueued(result["name"], time_from(result["eta"]), result.get("deduplicated", False))


def _or_raise(result: _ItemResult) -> Enqueued:
    if isinstance(result, LeaseholdError):
        raise result
    return result


def _only(results: list[Message], span: Any) -> Enqueued:
    enqueued = _or_raise(_enqueued_or_error(results[0]))
    tracing.name_task(span, enqueued.name)
    return enqueued


def _kept(task: TaskOptions) -> TaskOptions:
    keep = task.get("keep")
    return {**task, "keep": _KEEP_FOR_RUN if keep is None else check.seconds(keep, "keep", least=0.001)}


def _countdown(timeout: Duration | None, on_progress: OnProgress) -> Callable[[], float | None]:
    """Checks the arguments of a wait, and returns a function that gives the time that is left."""
    if on_progress is not None and (not callable(on_progress) or inspect.iscoroutinefunction(on_progress)):
        raise TypeError("on_progress must be a plain function")
    end = None if timeout is None else time.monotonic() + check.seconds(timeout, "timeout")
    return lambda: None if end is None else round(max(end - time.monotonic(), 0), 3)
