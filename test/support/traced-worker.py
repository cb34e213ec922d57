"""A worker with OpenTelemetry's SDK, which sends a mail for each PDF. It prints its spans as JSON."""

import json

from opentelemetry import trace
from opentelemetry.sdk.trace import TracerProvider
from opentelemetry.sdk.trace.export import ConsoleSpanExporter, SimpleSpanProcessor

from leasehold import Client, Worker


def line_of(span):
    ids = {"traceId": f"{span.context.trace_id:032x}", "spanId": f"{span.context.span_id:016x}"}
    return json.dumps({"name": span.name, **ids, "parentId": span.parent and f"{span.parent.span_id:016x}"}) + "\n"


provider = TracerProvider()
provider.add_span_processor(SimpleSpanProcessor(ConsoleSpanExporter(formatter=line_of)))
trace.set_tracer_provider(provider)

client = Client()
worker = Worker(client, concurrency=3)


@worker.handler("pdf")
def render(task):
    client.queue("mail").enqueue(url=f"/mail/{task.name}")


worker.run()
