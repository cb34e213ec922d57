"""A real server for the tests, and a proxy that can meddle with the calls to it. The server must have been built."""

import http.client
import json
import os
import re
import subprocess
import sys
import threading
import time
import uuid
from contextlib import ExitStack, contextmanager, suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import pytest

from leasehold import Client

ROOT = Path(__file__).parents[3]

for variable in [name for name in os.environ if name.startswith("LEASEHOLD_")]:
    del os.environ[variable]


def eventually(read, seconds=40):
    deadline = time.monotonic() + seconds
    while not (value := read()):
        assert time.monotonic() < deadline, "the condition never came true"
        time.sleep(0.02)
    return value


@contextmanager
def running(command, **options):
    with subprocess.Popen(command, text=True, stdout=subprocess.PIPE, **options) as process:
        try:
            yield process
        finally:
            process.kill()


@contextmanager
def serving(folder, *flags):
    """Yields the server's gRPC address and its HTTP URL."""
    main = ROOT / "dist/src/cli/main.js"
    (folder / "queue.yaml").write_text("queue: []")
    command = ["node", main, "serve", "--port=0", "--http-port=0", "--log-level=error", *flags]
    with running(command, cwd=folder) as server:
        yield next(
            filter(None, (re.search(r"gRPC on (\S+) and HTTP on (\S+)", line) for line in server.stdout))
        ).groups()


@pytest.fixture(scope="session")
def server(tmp_path_factory):
    with serving(tmp_path_factory.mktemp("server")) as addresses:
        yield addresses


@pytest.fixture
def url(server):
    return server[1]


@pytest.fixture
def client(url):
    with Client(url) as client:
        yield client


def new_queue(client, **retry):
    name = f"q-{uuid.uuid4()}"
    queue = {"name": name, "mode": "QUEUE_MODE_PULL", "keepFinished": "3600s", "retry": {"taskRetryLimit": 0, **retry}}
    client.call("QueueService/PutQueue", {"queue": queue})
    return client.queue(name)


@pytest.fixture
def queue(client):
    return new_queue(client)


def stored(client, queue, state="UNSPECIFIED"):
    """Returns the queue's tasks in their order, each with the start of its payload."""
    request = {"queue": queue.name, "state": f"TASK_STATE_{state}", "pageSize": 1000, "payloadPreviews": True}
    tasks = []
    while request.get("pageToken") != "":
        page = client.call("TaskService/ListTasks", request)
        tasks += page.get("tasks", [])
        request["pageToken"] = page.get("nextPageToken", "")
    return tasks


@pytest.fixture
def work():
    """Runs a worker in a thread until the test ends."""
    with ExitStack() as stack:

        def start(worker):
            thread = threading.Thread(target=worker.run)
            thread.start()
            stack.callback(thread.join)
            stack.callback(worker.stop, grace=0)

        yield start


@pytest.fixture
def program(url, queue, tmp_path):
    """Runs Python code as a process of its own, in which `client` and `queue` are defined."""
    with ExitStack() as stack:

        def start(code):
            head = (
                "import os, sys, time\nfrom leasehold import *\nclient = Client()\nqueue = client.queue(sys.argv[1])\n"
            )
            command = [sys.executable, "-u", "-c", head + code, queue.name]
            env = {**os.environ, "LEASEHOLD_URL": url, "PYTHONPATH": str(ROOT / "clients/python/src")}
            return stack.enter_context(running(command, env=env, cwd=tmp_path, start_new_session=True))

        yield start


class Proxy(ThreadingHTTPServer):
    """`meddle(method, request, forward)` returns a status and a body, or None to break the connection."""

    request_queue_size = 128

    def __init__(self, target):
        super().__init__(("127.0.0.1", 0), ProxiedCall)
        self.target = target
        self.url = f"http://127.0.0.1:{self.server_port}"
        self.calls = []
        self.tokens = []
        self.location = ""
        self.meddle = lambda method, request, forward: forward()

    def requests(self, method):
        return [request for name, request in self.calls if name == method]


class ProxiedCall(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def do_POST(self):
        body = self.rfile.read(int(self.headers["Content-Length"]))
        call = (self.path.rpartition("/")[2], json.loads(body))
        self.server.calls.append(call)
        self.server.tokens.append(self.headers["Authorization"])

        def forward():
            connection = http.client.HTTPConnection(self.server.target.removeprefix("http://"))
            connection.request("POST", self.path, body, {"Content-Type": "application/json"})
            response = connection.getresponse()
            return response.status, response.read()

        self.close_connection = True
        with suppress(OSError):
            if response := self.server.meddle(*call, forward):
                self.send_response(response[0])
                self.send_header("Content-Length", len(response[1]))
                self.send_header("Location", self.server.location)
                self.end_headers()
                self.wfile.write(response[1])
                self.close_connection = False

    def log_message(self, *_):
        pass


@pytest.fixture
def new_proxy(url):
    with ExitStack() as stack:

        def start():
            proxy = stack.enter_context(Proxy(url))
            threading.Thread(target=proxy.serve_forever, args=[0.01], daemon=True).start()
            stack.callback(proxy.shutdown)
            return proxy

        yield start


@pytest.fixture
def proxy(new_proxy):
    return new_proxy()


@pytest.fixture
def gate(proxy):
    """Holds every enqueue in the proxy until it is set."""
    gate = threading.Event()
    proxy.meddle = lambda method, request, forward: (method != "EnqueueTasks" or gate.wait()) and forward()
    yield gate
    gate.set()
