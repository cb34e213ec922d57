import asyncio

import pytest
from conftest import eventually, new_queue, stored
from opentelemetry import baggage, context, trace
from opentelemetry.sdk.trace import TracerProvider
from opentelemetry.sdk.trace.export import SimpleSpanProcessor
from opentelemetry.sdk.trace.export.in_memory_span_exporter import InMemorySpanExporter

from leasehold import Client, NotFound, Worker


@pytest.fixture
def spans(monkeypatch):
    """Returns the ended spans of a name. A provider can be set only once, so the other tests' is put back instead."""
    exporter, provider = InMemorySpanExporter(), TracerProvider()
    provider.add_span_processor(SimpleSpanProcessor(exporter))
    monkeypatch.setattr(trace, "get_tracer_provider", lambda: provider)
    return lambda name: [span for span in exporter.get_finished_spans() if span.name == name]


def request_span():
    return trace.get_tracer("test").start_as_current_span("request")


def test_each_task_of_a_merged_batch_stays_in_its_callers_trace(client, queue, proxy, gate, work, spans):
    proxied = Client(proxy.url).queue(queue.name)

    async def serve_request(name):
        with request_span() as span:
            await proxied.enqueue_async(name=name)
            return span.get_span_context().trace_id

    async def main():
        requests = asyncio.gather(*map(serve_request, "abcd"))
        await asyncio.sleep(0)
        gate.set()
        return await requests

    traces = dict(zip("abcd", asyncio.run(main()), strict=True))
    assert len(proxy.requests("EnqueueTasks")) <= 2
    worker = Worker(client, concurrency=4)

    @worker.handler(queue.name)
    async def handle(task):
        return trace.get_current_span().get_span_context().trace_id

    work(worker)
    assert {name: queue.wait(name, timeout=40).json() for name in traces} == traces
    sends = {span.attributes["messaging.message.id"]: span for span in spans(f"send {queue.name}")}
    processes = {span.attributes["messaging.message.id"]: span for span in spans(f"process {queue.name}")}
    for name in traces:
        assert (sends[name].kind, processes[name].kind) == (trace.SpanKind.PRODUCER, trace.SpanKind.CONSUMER)
        assert processes[name].parent.span_id == processes[name].links[0].context.span_id == sends[name].context.span_id
    assert processes["a"].attributes == {
        "messaging.system": "leasehold",
        "messaging.operation.name": "process",
        "messaging.operation.type": "process",
        "messaging.destination.name": queue.name,
        "messaging.message.id": "a",
        "messaging.leasehold.attempt": 1,
    }


def test_failures_are_marked_and_a_retry_is_a_linked_trace_of_its_own(client, work, spans):
    queue, worker = new_queue(client, taskRetryLimit=1), Worker(client)
    worker.handler(queue.name)(lambda task: 1 / (task.attempt - 1))
    work(worker)
    queue.run(timeout=40)
    (send,), (first, second) = spans(f"send {queue.name}"), eventually(lambda: spans(f"process {queue.name}"))
    assert (first.status.is_ok, first.attributes["error.type"]) == (False, "ZeroDivisionError")
    assert (second.status.is_ok, second.parent, second.links[0].context.span_id) == (True, None, send.context.span_id)
    with pytest.raises(NotFound):
        client.queue("missing").enqueue()
    assert spans("send missing")[0].attributes["error.type"] == "UNKNOWN_QUEUE"


def test_a_given_context_is_kept_and_tracing_never_makes_a_task_too_large(client, queue, spans):
    given, full = {"traceparent": "mine"}, {str(n): "" for n in range(32)}
    token = context.attach(baggage.set_baggage("user", "7"))
    queue.enqueue_many({"metadata": each} for each in (given, full, {"a": "é" * 4060}, {}))
    context.detach(token)
    found = [task["spec"]["metadata"] for task in stored(client, queue)]
    assert found[:2] == [given, full]
    assert [sorted(each) for each in found[2:]] == [["a", "traceparent"], ["baggage", "traceparent"]]


def test_a_workflows_tasks_share_their_creators_trace(client, queue, spans):
    other = new_queue(client)
    with request_span() as span:
        client.create_workflow([{"key": "a", "queue": queue.name}], on_finish={"queue": other.name})
    for each in (queue, other):
        (send,), (task,) = spans(f"send {each.name}"), stored(client, each)
        assert send.parent == span.get_span_context()
        assert f"{send.context.trace_id:032x}-{send.context.span_id:016x}" in task["spec"]["metadata"]["traceparent"]
