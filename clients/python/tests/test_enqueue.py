import asyncio
import base64
import os
import pickle
import socket
import sys
import urllib.request
from concurrent.futures import ThreadPoolExecutor
from datetime import datetime, timedelta, timezone

import pytest
from conftest import ROOT, eventually, running, stored

from leasehold import AlreadyExists, Client, Enqueued, InvalidRequest, NotFound, OutcomeUnknown, Unavailable

REFUSAL = (503, b'{"code": "unavailable", "message": "TRANSIENT_ERROR: the server is stopping"}')


def payloads(client, queue):
    return [base64.b64decode(task.get("payloadPreview", "")).decode() for task in stored(client, queue)]


def test_the_options_reach_the_server(client, queue):
    eta = datetime.now(timezone(timedelta(hours=2))).replace(microsecond=0) + timedelta(days=1)
    options = {"name": "a", "tag": "é", "priority": -3, "namespace": "n", "metadata": {"snake_key": "v"}}
    retry = {"task_retry_limit": 4, "min_backoff_seconds": 2}
    enqueued = queue.enqueue(
        json={"é": None}, eta=eta, keep=timedelta(minutes=1), retry=retry, dedup_key="k", **options
    )
    assert enqueued == Enqueued("a", eta, False)
    spec = client.call("TaskService/GetTask", {"queue": queue.name, "name": "a"})["task"]["spec"]
    expected = {**options, "keep": "60s", "retry": {"taskRetryLimit": 4, "minBackoffSeconds": 2}}
    assert {key: spec[key] for key in expected} == expected
    assert queue.enqueue(dedup_key="k", namespace="n") == Enqueued("a", eta, True)
    assert payloads(client, queue) == ['{"é":null}']
    assert queue.enqueue(dedup_key="k", namespace="n", on_duplicate="replace", countdown=-1e-7).name != "a"


def test_a_push_task_with_json_says_so(client):
    client.call("QueueService/PutQueue", {"queue": {"name": "pushed", "ratePerSecond": 1}})
    client.queue("pushed").enqueue(name="a", json=1, method="PUT", url="/x", headers={"X-A": "b"}, countdown=3600)
    spec = client.call("TaskService/GetTask", {"queue": "pushed", "name": "a"})["task"]["spec"]
    assert (spec["method"], spec["url"]) == ("HTTP_METHOD_PUT", "/x")
    assert {name.lower(): value for name, value in spec["headers"].items()} == {
        "x-a": "b",
        "content-type": "application/json",
    }


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"tags": "a"}, "tags is not an option"),
        ({"tag": 7}, "tag must be of type str"),
        ({"priority": True}, "priority must be of type int"),
        ({"payload": {}}, "payload must be bytes"),
        ({"payload": "\ud800"}, "payload"),
        ({"payload": b"", "json": 1}, "not both"),
        ({"json": {1, 2}}, "json cannot be written as JSON"),
        ({"json": float("nan")}, "json cannot be written as JSON"),
        ({"eta": datetime(2030, 1, 1)}, "eta must have a time zone"),
        ({"countdown": "5"}, "countdown must be a number"),
        ({"keep": float("inf")}, "keep must be from"),
        ({"metadata": {"a": 1}}, r"metadata\['a'\] must be"),
        ({"retry": {"limit": 1}}, "retry.limit is not an option"),
        ({"on_duplicate": "drop"}, "on_duplicate must be one of"),
    ],
)
def test_a_wrong_argument_is_named_before_anything_is_sent(proxy, options, message):
    queue = Client(proxy.url).queue()
    with pytest.raises((TypeError, ValueError), match=message):
        queue.enqueue(**options)
    with pytest.raises((TypeError, ValueError), match=r"tasks\[1\]\."):
        queue.enqueue_many([{}, options])
    assert proxy.calls == []


def test_a_payload_past_the_limit_is_refused_before_anything_is_sent(proxy):
    with pytest.raises(InvalidRequest, match="TASK_TOO_LARGE: json is 1048577 bytes"):
        Client(proxy.url).queue().enqueue(json="a" * (2**20 - 1))
    assert proxy.calls == []


def test_errors_have_a_type_and_a_reason_and_can_be_pickled(client):
    with pytest.raises(NotFound) as caught:
        client.queue("missing").enqueue()
    assert pickle.loads(pickle.dumps(caught.value)).reason == "UNKNOWN_QUEUE"


def test_a_long_list_is_stored_in_order_and_tells_which_tasks_failed(client, queue):
    tasks = [{"payload": str(index)} for index in range(2100)]
    tasks[3]["name"] = tasks[1500]["name"] = "twice"
    with pytest.raises(AlreadyExists) as caught:
        queue.enqueue_many(tasks)
    assert [index for index, each in enumerate(caught.value.results) if not isinstance(each, Enqueued)] == [1500]
    assert payloads(client, queue) == [str(index) for index in range(2100) if index != 1500]
    assert queue.enqueue_many([]) == []


@pytest.mark.parametrize("bad", [{"name": "no spaces"}, {"priority": 2**40}], ids=["refused", "unreadable"])
def test_calls_are_merged_without_blocking_the_loop_and_a_bad_task_fails_alone(client, queue, proxy, gate, bad):
    proxied = Client(proxy.url).queue(queue.name)

    async def main():
        first = asyncio.create_task(proxied.enqueue_async(payload="first"))
        await asyncio.to_thread(eventually, lambda: proxy.requests("EnqueueTasks"))
        tasks = [{"payload": "a"}, bad, {"payload": "withdrawn"}, {"payload": "b"}]
        calls = [asyncio.create_task(proxied.enqueue_async(**task)) for task in tasks]
        await asyncio.sleep(0)
        calls[2].cancel()
        await asyncio.wait([calls[2]])
        gate.set()
        return await asyncio.gather(first, *calls, return_exceptions=True)

    kinds = [type(result) for result in asyncio.run(main())]
    assert kinds == [Enqueued, Enqueued, InvalidRequest, asyncio.CancelledError, Enqueued]
    assert [len(request["requests"]) for request in proxy.requests("EnqueueTasks")][:2] == [1, 3]
    assert payloads(client, queue) == ["first", "a", "b"]


def test_threads_store_each_task_once_and_in_order_while_responses_are_lost(client, queue, proxy):
    def meddle(method, request, forward):
        turn = len(proxy.requests("EnqueueTasks")) % 6 if method == "EnqueueTasks" else 0
        response = REFUSAL if turn == 2 else forward()
        return {1: None, 4: (502, b"Bad Gateway")}.get(turn, response)

    proxy.meddle = meddle
    proxied = Client(proxy.url).queue(queue.name)
    with ThreadPoolExecutor(8) as threads:
        names = list(threads.map(lambda me: [proxied.enqueue(payload=f"{me} {n}").name for n in range(5)], range(8)))
    found = dict(zip([task["name"] for task in stored(client, queue)], payloads(client, queue), strict=True))
    assert len(found) == 40
    for me, mine in enumerate(names):
        assert [each for each in found.items() if each[0] in mine] == [(mine[n], f"{me} {n}") for n in range(5)]
    assert any(request.get("isRepeat") for request in proxy.requests("EnqueueTasks"))


@pytest.mark.parametrize(("response", "error"), [(None, OutcomeUnknown), (REFUSAL, Unavailable)])
def test_the_error_at_the_timeout_says_whether_the_task_may_be_stored(client, queue, proxy, response, error):
    proxy.meddle = lambda method, request, forward: response if method == "EnqueueTasks" else forward()
    proxied = Client(proxy.url, timeout=2).queue(queue.name)
    with pytest.raises(error):
        proxied.enqueue(payload="given up")
    proxy.meddle = lambda method, request, forward: forward()
    proxied.enqueue(payload="later")
    assert payloads(client, queue) == ["later"]


def test_an_enqueue_on_a_silent_connection_is_repeated_on_another(client, queue, proxy, gate):
    hold = proxy.meddle
    proxy.meddle = lambda method, request, forward: (
        forward() if "isRepeat" in request else hold(method, request, forward)
    )
    Client(proxy.url).queue(queue.name).enqueue(payload="once")
    gate.set()
    assert payloads(client, queue) == ["once"]


def test_ctrl_c_withdraws_an_unsent_task_and_holds_up_no_other_caller(client, queue, proxy, gate, program, tmp_path):
    process = program(f"""
import signal, threading
queue = Client("{proxy.url}").queue(queue.name)
def enqueue_in_thread(payload):
    threading.Thread(target=lambda: queue.enqueue(payload=payload)).start()
enqueue_in_thread("sent")
while not os.path.exists("go"): time.sleep(0.01)
signal.signal(signal.SIGALRM, signal.default_int_handler)
try:
    signal.setitimer(signal.ITIMER_REAL, 0.3)
    queue.enqueue(payload="interrupted")
except KeyboardInterrupt:
    enqueue_in_thread("later")
    print("interrupted")
""")
    eventually(lambda: proxy.requests("EnqueueTasks"))
    (tmp_path / "go").touch()
    assert process.stdout.readline() == "interrupted\n"
    gate.set()
    assert process.wait(40) == 0
    assert payloads(client, queue) == ["sent", "later"]


def test_a_child_forked_during_another_threads_call_enqueues_its_own(client, queue, proxy, gate, program, tmp_path):
    process = program(f"""
import threading
queue = Client("{proxy.url}").queue(queue.name)
caller = threading.Thread(target=lambda: queue.enqueue(payload="parent"))
caller.start()
while not os.path.exists("fork"): time.sleep(0.01)
if os.fork() == 0:
    queue.enqueue(payload="child")
    os._exit(0)
caller.join()
queue.enqueue(payload="parent again")
sys.exit(os.wait()[1])
""")
    eventually(lambda: proxy.requests("EnqueueTasks"))
    (tmp_path / "fork").touch()
    eventually(lambda: len(proxy.requests("EnqueueTasks")) >= 2)
    gate.set()
    assert process.wait(40) == 0
    assert sorted(payloads(client, queue)) == ["child", "parent", "parent again"]


def test_gunicorn_with_preload_shares_a_client_that_has_been_used(client, queue, url, tmp_path):
    (tmp_path / "app.py").write_text(f"""
from leasehold import Client
queue = Client("{url}").queue("{queue.name}")
queue.enqueue(payload="/preload")
def app(environ, start_response):
    name = queue.enqueue(payload=environ["PATH_INFO"], name=environ["PATH_INFO"][1:]).name
    start_response("200 OK", [])
    return [name.encode()]
""")
    with socket.create_server(("127.0.0.1", 0)) as listener:
        flags = ["--preload", "--workers=3", "--threads=4", f"--bind=fd://{listener.fileno()}"]
        env = {**os.environ, "PYTHONPATH": str(ROOT / "clients/python/src"), "HOME": str(tmp_path)}
        command = [sys.executable, "-m", "gunicorn", *flags, "app:app"]
        with running(command, cwd=tmp_path, env=env, pass_fds=[listener.fileno()]) as gunicorn:
            site = f"http://127.0.0.1:{listener.getsockname()[1]}"
            browser = urllib.request.build_opener(urllib.request.ProxyHandler({}))
            with ThreadPoolExecutor(12) as threads:
                names = list(threads.map(lambda n: browser.open(f"{site}/{n}", timeout=40).read(), range(60)))
            gunicorn.terminate()
            gunicorn.wait(40)
    assert names == [str(n).encode() for n in range(60)]
    assert sorted(payloads(client, queue)) == sorted(["/preload", *(f"/{n}" for n in range(60))])
