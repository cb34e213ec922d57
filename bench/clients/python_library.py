"""Runs cycles with clients/python, with a thread for each caller."""

import sys
import time

from python_cycles import QUEUE, serve

from leasehold import Client, Worker

MOST_HANDLERS = 64

client = Client(sys.argv[1])
queue = client.queue(QUEUE)


def enqueue(payloads):
    if len(payloads) == 1:
        queue.enqueue(payload=payloads[0])
    else:
        queue.enqueue_many({"payload": payload} for payload in payloads)


def drain(concurrency, count):
    seen, first_times = [], []
    worker = Worker(client, concurrency=min(concurrency, MOST_HANDLERS))

    @worker.handler(QUEUE)
    def handle(task):
        if not seen:
            first_times.append(time.perf_counter())
        seen.append(int(task.payload))
        if len(seen) == count:
            worker.stop()

    # This returns when the server has confirmed the last delete.
    worker.run()
    return seen, time.perf_counter() - min(first_times)


serve(enqueue, drain)
