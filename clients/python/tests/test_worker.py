import asyncio
import os
import signal
import subprocess
import threading
from datetime import datetime, timedelta, timezone

import pytest
from conftest import eventually, new_queue, stored

from leasehold import (
    Client,
    DeadlineExceeded,
    NotFound,
    PermanentFailure,
    ResultLost,
    RetryLater,
    TaskCancelled,
    TaskFailed,
    Worker,
)

# A regular expression that backtracks for longer than any test, without once letting go of the interpreter lock.
LOCKING_WORKER = """
import re
worker = Worker(client, concurrency=3, lease=3, look_ahead=False)
@worker.handler(queue.name)
def handle(task):
    print(task.name)
    re.match("(a+)+b", "a" * 64)
worker.run(grace=0)
"""


@pytest.fixture
def handle(client, queue, work):
    def start(function, client=client, **options):
        worker = Worker(client, **options)
        worker.handler(queue.name)(function)
        work(worker)
        return worker

    return start


def test_a_handler_sees_the_tasks_fields(queue, handle):
    handle(
        lambda t: [t.queue, t.name, t.json(), t.tag, t.priority, t.metadata, t.attempt, t.is_last_attempt, t.progress]
    )
    done = queue.run(name="a", json={"id": 7}, tag="acme", priority=2, metadata={"k": "v"}, timeout=40)
    assert done.json() == [queue.name, "a", {"id": 7}, "acme", 2, {"k": "v"}, 1, True, None]


def test_whatever_is_raised_is_recorded_with_its_message_first_and_then_its_place(queue, handle, caplog):
    class Unprintable(Exception):
        def __str__(self):
            raise ValueError

    errors = {
        "ValueError: \\udcff\\x1b[2J": ValueError("\udcff\x1b[2J"),
        "KeyError: 'ééé": KeyError("é" * 100_000),
        "Unprintable": Unprintable(),
        "SystemExit: 3": SystemExit(3),
        "PermanentFailure: no user": PermanentFailure("no user"),
    }

    async def fail(task):
        raise errors[task.text()]

    # The lambda stands for a decorator that hides an async function.
    handle(lambda task: fail(task))
    for start in errors:
        with pytest.raises(TaskFailed, match=r"(?s)Traceback.*in fail\n +raise errors") as caught:
            queue.run(payload=start, timeout=40)
        assert f"task {caught.value.task_name} failed: {start}" in str(caught.value)
    assert "SystemExit: 3" in caplog.text
    assert "\x1b" not in caplog.text


def test_retry_later_counts_no_attempt_and_the_next_one_has_the_progress(client, queue, handle):
    def step(task):
        if task.progress == {"page": 2}:
            raise RetryLater(timedelta(days=1))
        task.set_progress({"page": 1})
        task.set_progress({"page": 2})
        raise RetryLater(0)

    handle(step)
    queue.enqueue(name="a")
    later = (datetime.now(timezone.utc) + timedelta(hours=23)).isoformat()
    eventually(lambda: [task for task in stored(client, queue, "SCHEDULED") if task["spec"]["eta"] > later])
    assert queue.get_task("a").attempts == 0
    with pytest.raises(ValueError, match="seconds"):
        RetryLater(timedelta(days=31))


def test_a_waiter_sees_progress_and_a_timeout_leaves_the_task_running(queue, handle):
    go_on, seen = threading.Event(), []

    def step(task):
        task.set_progress(50)
        go_on.wait(40)

    handle(step)
    with pytest.raises(DeadlineExceeded) as caught:
        queue.run(timeout=0.2)
    done = queue.wait(caught.value.task_name, timeout=40, on_progress=lambda value: (seen.append(value), go_on.set()))
    assert (done.json(), seen) == (None, [50])


def test_a_result_that_cannot_be_encoded_or_sent_does_not_fail_its_task(queue, proxy, handle):
    proxy.meddle = lambda _, request, forward: (413, b"Too Large") if len(str(request)) > 10_000 else forward()
    handle(lambda task: {"set": {1}, "large": bytes(20_000)}[task.name], Client(proxy.url))
    for name, cause in {"set": "cannot be written as JSON", "large": "HTTP 413"}.items():
        with pytest.raises(ResultLost, match=cause):
            queue.run(name=name, timeout=40)
        assert queue.get_task(name).state == "completed"


def test_a_result_that_a_proxy_refuses_costs_the_others_in_its_batch_nothing(queue, proxy, handle):
    has_ended = threading.Event()

    def meddle(method, request, forward):
        # The outcomes gather into one batch while the first one is held.
        if method == "DeleteTasks" and request["requests"][0]["name"] == "first":
            has_ended.wait(40)
        return (413, b"Too Large") if len(str(request)) > 10_000 else forward()

    def give(task):
        if task.name == "last":
            has_ended.set()
        return {"small": 1, "large": bytes(20_000)}.get(task.name)

    proxy.meddle = meddle
    handle(give, Client(proxy.url))
    queue.enqueue(name="first")
    eventually(lambda: proxy.requests("DeleteTasks"))
    queue.enqueue_many({"name": name} for name in ["small", "empty", "large", "last"])
    assert [queue.wait(name, timeout=40).json() for name in ("small", "empty")] == [1, None]
    with pytest.raises(ResultLost):
        queue.wait("large", timeout=40)


def test_async_handlers_share_the_applications_loop_and_are_cancelled(client, queue):
    worker = Worker(client, concurrency=2)

    async def main():
        started, ended, loop = asyncio.Queue(), asyncio.Queue(), asyncio.get_running_loop()

        @worker.handler(queue.name)
        async def wait_for_ever(task):
            assert asyncio.get_running_loop() is loop
            started.put_nowait(task.name)
            try:
                await asyncio.Event().wait()
            finally:
                ended.put_nowait(task.name)

        working = asyncio.create_task(worker.run_async(grace=0))
        waiting = asyncio.create_task(queue.run_async(name="cancelled"))
        await queue.enqueue_many_async([{"name": "interrupted"}])
        assert {await started.get(), await started.get()} == {"cancelled", "interrupted"}
        queue.cancel_task("cancelled")
        with pytest.raises(TaskCancelled):
            await waiting
        assert await ended.get() == "cancelled"
        working.cancel()
        await asyncio.wait([working])
        assert await ended.get() == "interrupted"

    asyncio.run(asyncio.wait_for(main(), 40))
    assert (queue.get_task("interrupted").state, queue.get_task("interrupted").attempts) == ("due", 0)


@pytest.mark.parametrize("look_ahead", [True, False])
def test_quick_tasks_run_in_order_and_look_ahead_can_be_turned_off(client, proxy, work, look_ahead):
    queue, seen = new_queue(client, taskRetryLimit=5), []
    queue.enqueue_many({"json": n} for n in range(60))
    worker = Worker(Client(proxy.url), look_ahead=look_ahead)
    worker.handler(queue.name)(lambda task: seen.append(task.json()))
    work(worker)
    eventually(lambda: len(seen) == 60)
    assert seen == list(range(60))
    assert any(request["extraTasks"] for request in proxy.requests("LeaseTasks")) == look_ahead


def test_a_queue_with_slow_handlers_is_asked_for_no_extra_tasks_beside_a_quick_one(client, proxy, work):
    quick, slow = new_queue(client, taskRetryLimit=5), new_queue(client, taskRetryLimit=5)
    quick.enqueue_many([{}] * 1000)
    last = slow.enqueue_many([{}] * 12)[-1]
    worker = Worker(Client(proxy.url), concurrency=4)
    worker.handler(quick.name)(lambda task: None)
    worker.handler(slow.name)(lambda task: task.wait_cancelled(0.03))
    work(worker)
    slow.wait(last.name, timeout=40)
    assert not any(request["extraTasks"] for request in proxy.requests("LeaseTasks") if request["queue"] == slow.name)


def test_a_queue_whose_task_found_no_slot_gets_a_turn(client, queue, proxy, work):
    busy, go_on, started = new_queue(client), threading.Event(), threading.Semaphore(0)
    worker = Worker(Client(proxy.url), concurrency=4)
    worker.handler(queue.name)(lambda task: None)
    worker.handler(busy.name)(lambda task: (started.release(), go_on.wait(40)))
    work(worker)

    def waits():
        return [request["wait"] for request in proxy.requests("LeaseTasks") if request["queue"] == queue.name]

    eventually(lambda: "20.000000s" in waits())
    busy.enqueue_many([{}] * 4)
    assert all(started.acquire(timeout=40) for _ in range(4))
    polls_before, name = len(waits()), queue.enqueue().name
    eventually(lambda: proxy.requests("ModifyLeases") and name in str(proxy.requests("ModifyLeases")))
    go_on.set()
    queue.wait(name, timeout=40)
    # Only a poll that does not wait has slots set aside for it.
    assert waits()[polls_before] == "0.000000s"


def test_quick_tasks_complete_while_slow_ones_of_the_same_response_run(queue, handle):
    queue.enqueue_many({"name": name} for name in ["quick-1", "slow-1", "quick-2", "slow-2", "quick-3"])
    handle(lambda task: task.name.startswith("slow") and task.wait_cancelled(), concurrency=5)
    assert [queue.wait(f"quick-{n}", timeout=40).json() for n in (1, 2, 3)] == [False] * 3


def test_a_second_ctrl_c_ends_the_grace(queue, program):
    worker = program("""
worker = Worker(client)
worker.handler(queue.name)(lambda task: print(task.name) or task.wait_cancelled())
worker.run(grace=3600)
""")
    queue.enqueue(name="a")
    assert worker.stdout.readline() == "a\n"
    eventually(lambda: os.killpg(worker.pid, signal.SIGINT) or queue.get_task("a").state == "due")
    assert queue.get_task("a").attempts == 0


def test_a_suspect_runs_alone_among_all_the_workers_of_a_process(client, queue, handle, work):
    risky, go_on, neighbours = new_queue(client, taskRetryLimit=1), threading.Event(), []
    handle(lambda task: go_on.wait(40), concurrency=2)
    queue.enqueue(name="neighbour")
    eventually(lambda: stored(client, queue, "LEASED"))
    risky.enqueue(name="suspect")
    client.call("TaskService/LeaseTasks", {"queue": risky.name, "maxTasks": 1, "leaseDuration": "0.2s"})
    eventually(lambda: risky.get_task("suspect").state == "due")
    worker = Worker(client)

    @worker.handler(risky.name)
    def look_around(task):
        queue.enqueue(name="later")
        task.wait_cancelled(0.5)
        neighbours.extend(queue.get_task(name).state for name in ("neighbour", "later"))

    work(worker)
    eventually(lambda: stored(client, risky, "LEASED"))
    threading.Timer(1, go_on.set).start()
    risky.wait("suspect", timeout=40)
    queue.wait("later", timeout=40)
    assert neighbours == ["completed", "due"]


def test_a_loop_that_shuts_down_gives_its_handlers_tasks_back(client, queue):
    async def main():
        worker, started = Worker(client), asyncio.Event()

        @worker.handler(queue.name)
        async def wait_for_ever(task):
            started.set()
            await asyncio.Event().wait()

        working = asyncio.create_task(worker.run_async())
        await started.wait()
        return working

    queue.enqueue(name="a")
    asyncio.run(main())
    assert (queue.get_task("a").state, queue.get_task("a").attempts) == ("due", 0)


def test_a_worker_that_is_set_up_wrongly_says_so(client):
    with pytest.raises(ValueError, match="concurrency"):
        Worker(client, concurrency=0)
    with pytest.raises(TypeError, match="queue must be"):
        Worker(client).handler(print)
    with pytest.raises(TypeError, match="yield"):
        Worker(client).handler("a")(lambda task: (yield))
    worker = Worker(client)
    with pytest.raises(RuntimeError, match="no handler"):
        worker.run()
    worker.handler("missing")(print)
    handler_before = signal.getsignal(signal.SIGINT)
    with pytest.raises(NotFound, match="UNKNOWN_QUEUE"):
        worker.run()
    assert signal.getsignal(signal.SIGINT) is handler_before


def test_leases_live_while_the_interpreter_is_locked_and_lapse_when_the_process_is_killed(client, queue, program):
    worker = program(LOCKING_WORKER)
    queue.enqueue(name="locking")
    assert worker.stdout.readline() == "locking\n"
    queue.enqueue(name="arrived-meanwhile")
    later = (datetime.now(timezone.utc) + timedelta(seconds=6.5)).isoformat()
    eventually(lambda: [task["leaseExpires"] > later for task in stored(client, queue, "LEASED")] == [True, True])
    worker.kill()
    eventually(lambda: queue.get_task("locking").state == "failed")


def test_a_signal_to_the_group_gives_the_task_back_while_the_interpreter_is_locked(queue, program):
    worker = program(LOCKING_WORKER)
    queue.enqueue(name="locking")
    assert worker.stdout.readline() == "locking\n"
    os.killpg(worker.pid, signal.SIGTERM)
    eventually(lambda: queue.get_task("locking").state == "due")
    assert queue.get_task("locking").attempts == 0


def test_a_handlers_child_takes_its_own_signals_and_keeps_no_lease_alive(queue, program):
    worker = program("""
import multiprocessing
worker = Worker(client, lease=3)
@worker.handler(queue.name)
def handle(task):
    child = multiprocessing.get_context("fork").Process(target=time.sleep, args=[60])
    child.start()
    if task.name == "crash":
        os.kill(os.getpid(), 9)
    child.terminate()
    child.join()
    return child.exitcode
worker.run()
""")
    try:
        assert [queue.run(timeout=40).json() for _ in range(3)] == [-signal.SIGTERM] * 3
        with pytest.raises(TaskFailed):
            queue.run(name="crash", timeout=40)
    finally:
        os.killpg(worker.pid, signal.SIGKILL)


def test_a_worker_ends_if_its_keeper_is_killed(queue, program):
    worker = program("worker = Worker(client)\nworker.handler(queue.name)(lambda task: None)\nworker.run()")
    queue.run(timeout=40)
    os.kill(int(subprocess.check_output(["pgrep", "-P", str(worker.pid)])), signal.SIGKILL)
    assert worker.wait(40) == 1
