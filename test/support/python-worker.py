"""The example's worker, with a handler that does what each task's payload says, and prints each task that it starts."""

import os
import sys
import time

import worker
from pull_worker import PermanentTaskFailure


class Unprintable(Exception):
    def __str__(self):
        raise RuntimeError("no text")


def ping(depth):
    if depth == 0:
        raise OverflowError("at the bottom")
    pong(depth)


def pong(depth):
    ping(depth - 1)


def handle(task):
    print(task.name, flush=True)
    words = task.payload.decode().split()
    while "wait" in words and not os.path.exists(task.name):
        time.sleep(0.01)
    if "raise" in words:
        raise ValueError("no such image")
    if "surrogate" in words:
        raise OSError("cannot read \udcff\0\x1b[2J")
    if "huge" in words:
        raise ValueError("é" * 20_000_000)
    if "unprintable" in words:
        raise Unprintable()
    if "deep" in words:
        ping(200)
    if "crash" in words:
        os._exit(9)
    if "exit" in words:
        sys.exit(3)
    if "permanent" in words:
        raise PermanentTaskFailure("no such user")


worker.main(handle)
