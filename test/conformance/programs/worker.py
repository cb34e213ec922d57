import os
import signal
import sys
import time

from leasehold import Client, PermanentFailure, Worker

concurrency, lease, grace, *queues = sys.argv[1:]


def note(event, task):
    with open("events", "a") as events:
        events.write(f"{event} {task.name}\n")


def compute(seconds):
    """Holds the interpreter lock for all that time, since no Python code runs inside this one call."""
    end = time.monotonic() + seconds
    any(map(end.__lt__, iter(time.monotonic, None)))


def obey(task, verb, argument):
    match verb:
        case b"echo":
            return argument
        case b"size":
            return bytes(int(argument))
        case b"sleep":
            time.sleep(int(argument) / 1000)
        case b"compute":
            compute(int(argument) / 1000)
        case b"hold":
            while not os.path.exists(argument) and not task.wait_cancelled(0.02):
                pass
            if task.cancelled:
                note("abort", task)
        case b"fail":
            raise RuntimeError(argument.decode())
        case b"quit":
            raise PermanentFailure(argument.decode())
        case b"crash":
            os.kill(os.getpid(), signal.SIGKILL)


def handle(task):
    note("start", task)
    try:
        return obey(task, *task.payload.split(b" ", 1))
    finally:
        note("end", task)


worker = Worker(Client(), concurrency=int(concurrency), lease=float(lease))
for queue in queues:
    worker.handler(queue)(handle)
worker.run(grace=float(grace))
