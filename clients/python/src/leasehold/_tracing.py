"""Spans for OpenTelemetry, made only if the application has set up an SDK."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from typing import Any

from ._arguments import Message
from ._errors import LeaseholdError
from ._outcomes import RetryLater

try:
    from opentelemetry import context, propagate, trace

    _HAS_API = True
except ImportError:
    _HAS_API = False

_METADATA_ENTRIES = 32
_METADATA_BYTES = 8192
_NO_SPAN = nullcontext()


def _is_on() -> bool:
    return _HAS_API and not isinstance(trace.get_tracer_provider(), trace.ProxyTracerProvider)


def sending(queue: str, specs: list[Message]) -> AbstractContextManager[trace.Span | None]:
    """Makes a call's span, and puts its context in the tasks. This runs in the caller, before any calls are merged."""
    return _sending(queue, specs, None) if specs and _is_on() else _NO_SPAN


@contextmanager
def sending_workflow(items: list[Message]) -> Iterator[None]:
    """Makes a span for each of the workflow's queues."""
    with ExitStack() as spans:
        if _is_on():
            caller = context.get_current()
            by_queue: dict[str, list[Message]] = {}
            for item in items:
                by_queue.setdefault(item.get("queue") or "default", []).append(item["task"])
            for queue, specs in by_queue.items():
                spans.enter_context(_sending(queue, specs, caller))
        yield


def name_task(span: trace.Span | None, name: str) -> None:
    if span:
        span.set_attribute("messaging.message.id", name)


def processing(queue: str, name: str, attempt: int, metadata: Mapping[str, str]) -> AbstractContextManager[object]:
    return _processing(queue, name, attempt, metadata) if _is_on() else _NO_SPAN


@contextmanager
def _sending(queue: str, specs: list[Message], parent: context.Context | None) -> Iterator[trace.Span]:
    attributes = {"messaging.batch.message_count": len(specs)} if len(specs) > 1 else {}
    with _span("send", queue, attributes, parent, []) as span:
        carrier: dict[str, str] = {}
        propagate.inject(carrier)
        least = {key: value for key, value in carrier.items() if key == "traceparent"}
        for spec in specs:
            own = spec.get("metadata", {})
            if "traceparent" not in own:
                spec["metadata"] = next(filter(_fits, ({**carrier, **own}, {**least, **own})), own)
        yield span


def _fits(metadata: Mapping[str, str]) -> bool:
    size = sum(len((key + value).encode(errors="replace")) for key, value in metadata.items())
    return len(metadata) <= _METADATA_ENTRIES and size <= _METADATA_BYTES


@contextmanager
def _processing(queue: str, name: str, attempt: int, metadata: Mapping[str, str]) -> Iterator[None]:
    producer = propagate.extract(metadata, context.Context())
    sender = trace.get_current_span(producer).get_span_context()
    links = [trace.Link(sender)] if sender.is_valid else []
    # A retry may come days later, so it starts a trace of its own.
    parent = producer if attempt == 1 else trace.set_span_in_context(trace.INVALID_SPAN, producer)
    attributes: dict[str, str | int] = {"messaging.message.id": name, "messaging.leasehold.attempt": attempt}
    token = context.attach(parent)
    try:
        with _span("process", queue, attributes, parent, links):
            yield
    finally:
        context.detach(token)


@contextmanager
def _span(
    operation: str, queue: str, attributes: Mapping[str, Any], parent: context.Context | None, links: list[trace.Link]
) -> Iterator[trace.Span]:
    kind = trace.SpanKind.PRODUCER if operation == "send" else trace.SpanKind.CONSUMER
    attributes = {
        "messaging.system": "leasehold",
        "messaging.operation.name": operation,
        "messaging.operation.type": operation,
        "messaging.destination.name": queue,
        **attributes,
    }
    with trace.get_tracer("leasehold").start_as_current_span(
        f"{operation} {queue}", parent, kind, attributes, links, record_exception=False, set_status_on_exception=False
    ) as span:
        try:
            yield span
        except RetryLater:
            raise
        except Exception as error:
            span.set_status(trace.StatusCode.ERROR)
            reason = error.reason if isinstance(error, LeaseholdError) else type(error).__name__
            span.set_attribute("error.type", reason)
            span.record_exception(error)
            raise
