"""Workflows: named sets of tasks, some of which wait for others."""

import re
import time
from collections.abc import Iterable, Iterator
from contextlib import suppress

from . import _arguments as check
from . import _tracing as tracing
from ._arguments import Duration, Message, OnFinish, WorkflowTask
from ._connection import Interrupt
from ._errors import LeaseholdError, NotFound, ResultLost
from ._responses import Result, TaskInfo, WorkflowInfo, read, result_from
from ._transport import Call, Transport, interruptible, new_request_id

_MOST_TASKS = 1_000_000
_AFTER_ENTRIES_PER_CALL = 10_000
_ON_FINISH_FIELDS: check.Fields = {
    **{key: convert for key, convert in check.TASK_FIELDS.items() if key not in ("dedup_key", "on_duplicate")},
    "queue": check.text,
}
_TASK_FIELDS: check.Fields = {**_ON_FINISH_FIELDS, "key": check.text, "after": check.text_list, "always": check.flag}


class Workflow:
    """A handle on a workflow, from `Client.create_workflow`, `Client.workflow` or `Task.workflow`."""

    def __init__(self, transport: Transport, name: str) -> None:
        self._transport = transport
        self.name = check.text(name, "name")

    def get(self) -> WorkflowInfo:
        return self._call("GetWorkflow")

    def wait(self, *, timeout: Duration | None = None) -> WorkflowInfo:
        """Returns when the workflow has finished in any way, or raises DeadlineExceeded."""
        return self._wait(timeout, None)

    async def wait_async(self, *, timeout: Duration | None = None) -> WorkflowInfo:
        return await interruptible(lambda interrupt: self._wait(timeout, interrupt))

    def add(self, tasks: Iterable[WorkflowTask], *, close: bool = False) -> WorkflowInfo:
        """Adds tasks, and ignores those whose keys exist, so it is safe to repeat. `close` lets an open one finish."""
        items = _checked_tasks(tasks, is_new=False)
        check.flag(close, "close")
        with tracing.sending_workflow(items):
            return self._add(_divide(items), close)

    def tasks(self) -> Iterator[TaskInfo]:
        return (read(TaskInfo, task) for task in self._list({}))

    def results(self, *, before: str = "") -> dict[str, Result]:
        """Maps key to result for the completed tasks, or for those that the task with the key `before` waits for."""
        query = {"state": "TASK_STATE_COMPLETED", "before": check.text(before, "before"), "results": True}
        try:
            return {task["workflowKey"]: result_from(task.get("name", ""), task) for task in self._list(query)}
        except NotFound as error:
            if error.reason != "UNKNOWN_WORKFLOW":
                raise
            raise ResultLost(f"RESULT_LOST: workflow {self.name} has been dropped, or never existed") from error

    def cancel(self) -> WorkflowInfo:
        return self._call("CancelWorkflow")

    def retry(self) -> WorkflowInfo:
        """Retries the failed tasks, and with them those that were skipped."""
        return self._call("RetryWorkflow", is_repeatable=False)

    def _call(self, method: str, is_repeatable: bool = True, **fields: object) -> WorkflowInfo:
        response = self._transport.call(f"WorkflowService/{method}", {"name": self.name, **fields}, is_repeatable)
        return read(WorkflowInfo, response["workflow"])

    def _list(self, query: Message) -> Iterator[Message]:
        return self._transport.pages("WorkflowService/ListWorkflowTasks", {"name": self.name, **query}, "tasks")

    def _add(self, batches: list[list[Message]], close: bool) -> WorkflowInfo:
        for batch in batches[:-1]:
            self._call("AddWorkflowTasks", tasks=batch)
        return self._call("AddWorkflowTasks", tasks=batches[-1], close=close)

    def _wait(self, timeout: Duration | None, interrupt: Interrupt | None) -> WorkflowInfo:
        limit = None if timeout is None else check.seconds(timeout, "timeout")
        polls = self._transport.watch("WorkflowService/GetWorkflow", {"name": self.name}, limit, interrupt)
        return next(info for poll in polls if (info := read(WorkflowInfo, poll["workflow"])).state != "running")


def create_workflow(
    transport: Transport, request: Message, tasks: Iterable[WorkflowTask], on_finish: OnFinish | None
) -> Workflow:
    items = _checked_tasks(tasks, is_new=True)
    last = None if on_finish is None else _item(on_finish, "on_finish.", _ON_FINISH_FIELDS)
    with tracing.sending_workflow([*items, last] if last else items):
        first, *rest = _divide(items)
        more = {"tasks": first, "onFinish": last, "open": request["open"] or bool(rest), "requestId": new_request_id()}
        body = check.to_json(request | more)
        call = Call("WorkflowService/CreateWorkflow", body, body_of_repeat=body)
        workflow = Workflow(transport, transport.send(call, time.monotonic() + transport.timeout)["workflow"]["name"])
        try:
            if rest:
                workflow._add(rest, close=not request["open"])
        except BaseException as error:
            # Ctrl-C counts too, because the first tasks would go on without the rest.
            fate = "could not be cancelled"
            with suppress(LeaseholdError):
                workflow.cancel()
                fate = "has been cancelled"
            if isinstance(error, LeaseholdError):
                error.args = (f"{error}; workflow {workflow.name} has only its first tasks, and {fate}",)
            raise
    return workflow


def _item(options: object, where: str, fields: check.Fields) -> Message:
    spec = check.task_spec(options, where, fields)
    return {**{key: spec.pop(key) for key in ("queue", "key", "after", "always") if key in spec}, "task": spec}


def _checked_tasks(tasks: Iterable[WorkflowTask], is_new: bool) -> list[Message]:
    """Checks the whole graph. The server sees a call at a time, and would find a mistake with earlier tasks running."""
    items = [_item(task, f"tasks[{index}].", _TASK_FIELDS) for index, task in enumerate(tasks)]
    if len(items) > _MOST_TASKS:
        raise ValueError(f"tasks has {len(items)} items; the limit is {_MOST_TASKS}")
    later = {item.get("key") for item in items}
    earlier: set[str] = set()
    for index, item in enumerate(items):
        key, after = item.get("key", ""), item.get("after", [])
        if not re.fullmatch("[A-Za-z0-9_-]{1,500}", key) or key in earlier:
            raise ValueError(f"tasks[{index}].key must be unique, and 1 to 500 letters, digits, hyphens or underscores")
        if len(after) > _AFTER_ENTRIES_PER_CALL:
            raise ValueError(f"tasks[{index}].after has over {_AFTER_ENTRIES_PER_CALL} keys: use on_finish instead")
        for other in after:
            if other not in earlier and (is_new or other in later):
                raise ValueError(f"tasks[{index}].after names {other!r}, which is not the key of an earlier task")
        earlier.add(key)
    return items


def _divide(items: list[Message]) -> list[list[Message]]:
    def share(item: Message) -> float:
        return max(len(check.to_json(item)) / check.BATCH_BYTES, len(item.get("after", [])) / _AFTER_ENTRIES_PER_CALL)

    return list(check.in_batches(items, share)) or [[]]
