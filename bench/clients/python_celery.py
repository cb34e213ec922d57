"""Runs cycles with Celery on Redis, with a thread for each caller."""

import multiprocessing
import os
import sys
import time

from celery import Celery
from python_cycles import QUEUE, serve
from redis import Redis

WORKERS = 8
"""Each worker waits for its own syncs, so more workers than cores are faster. So is the solo pool than prefork."""
MOST_TASKS = 1_000_000
FILLING = "filling"

app = Celery(broker=sys.argv[1])
app.conf.update(
    # Like the others, it must not lose the task of a worker that dies.
    task_acks_late=True,
    task_ignore_result=True,
    worker_prefetch_multiplier=64,
    worker_enable_remote_control=False,
    broker_pool_limit=64,
    broker_connection_retry_on_startup=True,
)
redis = Redis.from_url(sys.argv[1])
forking = multiprocessing.get_context("fork")
seen = forking.RawArray("i", MOST_TASKS)
seen_count = forking.Value("i")
first_time = forking.RawValue("d")


@app.task(name="job")
def job(payload):
    with seen_count.get_lock():
        if seen_count.value == 0:
            first_time.value = time.monotonic()
        seen[seen_count.value] = int(payload)
        seen_count.value += 1


def work():
    os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    quiet = ["--without-gossip", "--without-mingle", "--without-heartbeat", "--loglevel=error"]
    app.worker_main(["--quiet", "worker", "--pool=solo", f"--queues={QUEUE}", *quiet])


def enqueue(payloads):
    with app.producer_or_acquire() as producer:
        for payload in payloads:
            job.apply_async([payload], queue=FILLING, producer=producer)


def drain(_, count):
    """The workers take seconds to start, so they stay up, and are given the full list at once."""
    seen_count.value = 0
    redis.rename(FILLING, QUEUE)
    while seen_count.value < count or redis.exists("unacked"):
        time.sleep(0.005)
    return seen[: seen_count.value], time.monotonic() - first_time.value


workers = [forking.Process(target=work) for _ in range(WORKERS)]
for worker in workers:
    worker.start()
try:
    serve(enqueue, drain)
finally:
    for worker in workers:
        worker.terminate()
