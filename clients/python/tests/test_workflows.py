import asyncio
import signal

import pytest
from conftest import eventually, new_queue, stored

from leasehold import (
    AlreadyExists,
    Client,
    DeadlineExceeded,
    InvalidRequest,
    NotFound,
    ResultLost,
    Worker,
    WorkflowInfo,
)


def test_tasks_fan_out_join_and_finish(client, queue, work):
    totals, finished = new_queue(client), []
    worker = Worker(client, concurrency=4)

    @worker.handler(queue.name)
    def square(task):
        if task.json() == 1:
            task.workflow.add([{"key": "added", "queue": queue.name, "json": 10}])
        return task.json() ** 2

    @worker.handler(totals.name)
    def total(task):
        if not task.workflow_key:
            finished.append(sorted(task.results()))
        return sum(result.json() for result in task.results().values())

    work(worker)
    squares = [{"key": f"n{n}", "queue": queue.name, "json": n} for n in (1, 2, 3)]
    join = {"key": "total", "queue": totals.name, "after": ["n1", "n2", "n3"]}
    flow = client.create_workflow([*squares, join], on_finish={"queue": totals.name, "name": "last"})
    assert asyncio.run(flow.wait_async(timeout=40)) == WorkflowInfo(flow.name, "completed", 5, 5, 0, 0, 0)
    assert flow.results()["total"].json() == 14
    assert (totals.wait("last", timeout=40).json(), finished) == (128, [["added", "n1", "n2", "n3", "total"]])
    assert next(client.workflows()).name == flow.name


def test_a_failed_workflow_is_repaired(client, queue, work):
    outcomes, worker = [lambda: 1 / 0, int, int], Worker(client)
    worker.handler(queue.name)(lambda task: outcomes.pop(0)())
    work(worker)
    flow = client.create_workflow(
        [{"key": "a", "queue": queue.name}, {"key": "b", "queue": queue.name, "after": ["a"]}]
    )
    assert flow.wait(timeout=40).state == "failed"
    assert [(task.workflow_key, task.state) for task in flow.tasks()] == [("a", "failed"), ("b", "skipped")]
    flow.retry()
    assert flow.wait(timeout=40).state == "completed"


def test_a_large_workflow_is_stored_once_while_responses_are_lost(client, queue, proxy):
    def lose_each_first_response(method, request, forward):
        response = forward()
        return response if method == "GetServerInfo" or proxy.requests(method).count(request) > 1 else None

    proxy.meddle = lose_each_first_response
    name = Client(proxy.url).create_workflow({"key": f"k{n}", "queue": queue.name} for n in range(2100)).name
    flow = client.workflow(name)
    assert len(list(flow.tasks())) == len(stored(client, queue)) == 2100
    assert "open" not in client.call("WorkflowService/GetWorkflow", {"name": name})["workflow"]
    with pytest.raises(DeadlineExceeded):
        flow.wait(timeout=0)
    client.create_workflow(name=queue.name)
    with pytest.raises(AlreadyExists):
        client.create_workflow(name=queue.name)


def test_a_workflow_that_cannot_be_stored_whole_is_cancelled(client, queue):
    tasks = [{"key": f"k{n}", "queue": queue.name} for n in range(1000)]
    with pytest.raises(NotFound, match="has been cancelled"):
        client.create_workflow([*tasks, {"key": "last", "queue": "missing"}], name=queue.name)
    assert client.workflow(queue.name).wait(timeout=40).cancelled == 1000
    with pytest.raises(ResultLost):
        client.workflow("missing").results()


def test_a_workflow_whose_creation_is_interrupted_is_cancelled(client, queue, proxy, gate, program):
    proxy.meddle = lambda method, _, forward: gate.wait() and None if method == "AddWorkflowTasks" else forward()
    process = program(f"""
import signal
signal.signal(signal.SIGINT, signal.default_int_handler)
Client("{proxy.url}").create_workflow(({{"key": str(n), "queue": queue.name}} for n in range(1001)), name=queue.name)
""")
    eventually(lambda: proxy.requests("AddWorkflowTasks"))
    process.send_signal(signal.SIGINT)
    assert client.workflow(queue.name).wait(timeout=40).state == "cancelled"


@pytest.mark.parametrize(
    "bad", [{}, {"key": "a"}, {"key": "b", "after": ["c"]}, {"key": "b", "after": "a"}, {"key": "b", "dedup_key": "k"}]
)
def test_a_mistake_in_the_graph_is_found_before_anything_is_sent(proxy, bad):
    with pytest.raises((TypeError, ValueError), match=r"tasks\[1\]\."):
        Client(proxy.url).create_workflow([{"key": "a"}, bad, {"key": "c"}])
    assert proxy.calls == []


def test_schedules_are_put_run_listed_and_deleted(queue):
    options = {"cron": "0 9 1 1 *", "timezone": "Europe/Paris", "task": {"json": 1, "tag": "yearly"}}
    assert [run.hour for run in queue.put_schedule("report", paused=True, **options).next_runs] == [8, 8, 8]
    assert queue.put_schedule("report", **options).paused
    name = queue.run_schedule("report")
    assert queue.run_schedule("report") is None
    assert [(each.name, each.last_task, each.skipped_runs) for each in queue.schedules()] == [("report", name, 1)]
    assert queue.cancel_tasks(tag="yearly") == 1
    queue.delete_schedule("report")
    with pytest.raises(NotFound):
        queue.get_schedule("report")
    with pytest.raises(InvalidRequest, match="cron"):
        queue.put_schedule("report", cron="often")
