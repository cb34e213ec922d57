"""Runs a handler on the tasks of a pull queue, one at a time, while a second thread extends their leases."""

import inspect
import logging
import random
import threading
import time
import traceback

from google.protobuf.duration_pb2 import Duration

from connection import CALL_TIMEOUT_SECONDS, Connection, LeaseholdError, TransientError
from leasehold.v1 import task_service_pb2 as api

# A stopping worker lets its long poll end, because cancelling one could lose a response that has tasks in it.
POLL_SECONDS = 5
# A stopping worker repeats a failed call for this long. Until it is told to stop, it never gives up.
STOP_RETRY_SECONDS = 10

log = logging.getLogger("leasehold")


class PermanentTaskFailure(Exception):
    """Raise this in a handler to fail its task at once, whatever retries it has left."""


class Worker:
    def __init__(self, queue, handler, address=None, batch_size=1, lease_seconds=60):
        if inspect.iscoroutinefunction(handler):  # It would return without running, and its task would be deleted.
            raise LeaseholdError("the handler cannot be async: call asyncio.run() from an ordinary function")
        self.queue = queue
        self.handler = handler
        self.batch_size = batch_size
        self.lease_seconds = lease_seconds
        self.connection = Connection(address)
        self.keeper = LeaseKeeper(queue, lease_seconds, Connection(address))
        self.waiting = []  # The tasks that are leased and not started.
        self.done = []  # The tasks that have succeeded and are not deleted yet.
        self.stopping = False

    def stop(self):
        """Makes `run` return after the running task. It takes no lock, so a signal handler may call it."""
        self.stopping = True

    def run(self, drain=False):
        """Works until `stop` is called or, with `drain`, until no task is due."""
        self.keeper.start()
        try:
            while not self.stopping:
                if self.waiting:
                    self._run_task(self.waiting.pop(0))
                    continue
                self._delete_and_lease(wait_seconds=0 if drain else POLL_SECONDS)
                if drain and not self.waiting:
                    break
        finally:
            self.keeper.stop()
            self._delete_and_release()
            self.connection.close()

    def _delete_and_lease(self, wait_seconds):
        request = api.LeaseTasksRequest(
            queue=self.queue,
            delete=[lease_of(self.queue, task) for task in self.done],
            max_tasks=self.batch_size,
            lease_duration=Duration(seconds=self.lease_seconds),
            wait=Duration(seconds=wait_seconds),  # The server waits only if there is nothing to delete.
        )
        self.keeper.tasks = {}
        try:
            response = self._call("LeaseTasks", request, wait_seconds=wait_seconds, stop_retry_seconds=0)
        except TransientError:
            return  # The worker is stopping, and deletes the finished tasks as it does.
        log_refused_deletes(self.done, response.delete_results)
        self.done, self.waiting = [], list(response.tasks)
        suspect = next((task for task in self.waiting if task.run_alone), None)
        if suspect:  # It may kill the process, so no other lease may be left to run out with its own.
            self._release([task for task in self.waiting if task.name != suspect.name])
            self.waiting = [suspect]
        self.keeper.tasks = {task.lease_token: task for task in self.waiting}

    def _run_task(self, task):
        if task.lease_token not in self.keeper.tasks:
            return  # The lease was lost while the task waited for its turn.
        try:
            self.handler(task)
        except BaseException as error:  # Even a call of sys.exit() in the handler fails only its task.
            self._fail(task, error)
        else:
            self.done.append(task)

    def _fail(self, task, error):
        text = describe(error)
        log.warning("task %s failed on attempt %d: %r", task.name, task.attempt, text)
        self.keeper.tasks.pop(task.lease_token, None)
        permanent = isinstance(error, PermanentTaskFailure)
        try:
            self._call("FailTask", api.FailTaskRequest(**lease_of(self.queue, task), error=text, permanent=permanent))
        except LeaseholdError as refusal:
            # If the call was repeated, TASK_LEASE_EXPIRED can also mean that the first one was carried out.
            log.warning("the failure of task %s may not be recorded: %s", task.name, refusal)

    def _delete_and_release(self):
        if self.done:
            request = api.DeleteTasksRequest(requests=[lease_of(self.queue, task) for task in self.done])
            log_refused_deletes(self.done, self._call("DeleteTasks", request).results)
        self._release(self.waiting)

    def _release(self, tasks):
        if tasks:
            # With `unused`, the lease does not count as an attempt.
            unused = [dict(lease_of(self.queue, task), lease_duration=Duration(), unused=True) for task in tasks]
            self._call("ModifyLeases", api.ModifyLeasesRequest(requests=unused))

    def _call(self, method, request, wait_seconds=0, stop_retry_seconds=STOP_RETRY_SECONDS):
        """Repeats a call until it has a response. That is safe, because a lease token can end its lease only once."""
        started, backoff = time.monotonic(), 0.1
        while True:
            try:
                return self.connection.call(method, request, timeout=wait_seconds + CALL_TIMEOUT_SECONDS)
            except TransientError as error:
                log.warning("%s", error)
                time.sleep(random.uniform(backoff / 2, backoff))
                backoff = min(backoff * 2, 3)
                if self.stopping and time.monotonic() - started >= stop_retry_seconds:
                    raise


class LeaseKeeper(threading.Thread):
    """Extends the leases of `tasks`, and removes from it each task whose lease is lost."""

    def __init__(self, queue, lease_seconds, connection):
        super().__init__(name="lease-keeper", daemon=True)
        self.queue = queue
        self.lease_seconds = lease_seconds
        self.connection = connection
        self.tasks = {}  # The keys are lease tokens.
        self.stopped = threading.Event()

    def stop(self):
        self.stopped.set()
        self.join()
        self.connection.close()

    def run(self):
        interval = pause = self.lease_seconds / 4
        while not self.stopped.wait(pause):
            try:
                self._extend(list(self.tasks.copy().values()), timeout=min(interval, CALL_TIMEOUT_SECONDS))
                pause = interval
            except LeaseholdError as error:
                log.warning("%s", error)
                pause = min(interval, 1)

    def _extend(self, tasks, timeout):
        if not tasks:
            return
        duration = Duration(seconds=self.lease_seconds)
        requests = [dict(lease_of(self.queue, task), lease_duration=duration) for task in tasks]
        response = self.connection.call("ModifyLeases", api.ModifyLeasesRequest(requests=requests), timeout)
        for task, result in zip(tasks, response.results):
            if result.error.reason in ("TASK_LEASE_EXPIRED", "UNKNOWN_TASK") and self.tasks.pop(task.lease_token, None):
                log.warning("the lease of task %s is lost: %s", task.name, result.error.message)


def lease_of(queue, task):
    return {"queue": queue, "name": task.name, "lease_token": task.lease_token}


def log_refused_deletes(tasks, results):
    for task, result in zip(tasks, results):
        # UNKNOWN_TASK means that the task is gone already, as it is when a call is repeated.
        if result.error.reason not in ("", "UNKNOWN_TASK"):
            log.warning("task %s was not deleted, and may run again: %s", task.name, result.error.message)


def describe(error):
    """Returns an exception's message and then its traceback, as valid UTF-8 within the 4 KiB that the server keeps."""
    details = traceback.TracebackException.from_exception(error)  # It copes with a __str__ that raises.
    parts = [part if len(part) < 500 else f"{part[:500]}...\n" for part in details.format()]
    # Protobuf refuses a lone surrogate, which Python makes of a file name that is not UTF-8, for example.
    message = f"{type(error).__name__}: {details}".encode(errors="backslashreplace")
    trace = "".join(parts).encode(errors="backslashreplace")
    # A long traceback keeps its end, where the exception was raised.
    return (message[:1000] + b"\n" + trace[-3000:]).decode(errors="ignore")
