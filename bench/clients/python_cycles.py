"""What the Python clients share. systems/other-languages.ts describes their input and output."""

import sys
import time
from concurrent.futures import ThreadPoolExecutor

QUEUE = "jobs"
PAYLOAD_BYTES = 256


def serve(enqueue, drain):
    """`drain` returns the tasks' numbers and the seconds since the first one, so that no worker's start-up counts."""
    for line in sys.stdin:
        callers, batch, count = map(int, line.split())
        fill_seconds = fill(enqueue, callers, batch, count)
        seen, drain_seconds = drain(callers * batch, count)
        if sorted(seen) != list(range(count)):
            sys.exit("not every task came out exactly once")
        print((fill_seconds + drain_seconds) * 1000, flush=True)


def fill(enqueue, callers, batch, count):
    starts = iter(range(0, count, batch))

    def call(_):
        for start in starts:
            enqueue([str(index).ljust(PAYLOAD_BYTES) for index in range(start, start + batch)])

    with ThreadPoolExecutor(callers) as threads:
        started = time.perf_counter()
        list(threads.map(call, range(callers)))
        return time.perf_counter() - started
