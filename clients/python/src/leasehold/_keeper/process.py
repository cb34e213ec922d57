"""Starts the keeper, and carries the messages between it and the worker."""

import os
import pickle
import signal
import socket
import struct
import subprocess
import sys
import threading
from collections import deque
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

from .._connection import Endpoint

STOP_SIGNALS = (signal.SIGTERM, signal.SIGINT)
LENGTH = struct.Struct("!I")

_MAIN = "import sys; sys.path[:] = sys.argv[3:]; from leasehold._keeper.scheduler import main; main(*sys.argv[1:3])"


@dataclass(frozen=True)
class Settings:
    """The first message. It has the token, which arguments would show to other users."""

    endpoint: Endpoint
    worker_pid: int
    queues: list[str]
    tag: str
    concurrency: int
    lease: float
    grace: float
    look_ahead: bool


class KeeperProcess:
    """The worker's end."""

    def __init__(self, settings: Settings) -> None:
        self._socket, messages = socket.socketpair()
        self._signal_socket, signals = socket.socketpair()
        self._socket.setblocking(True)
        self._signal_socket.setblocking(False)
        self.unsent: deque[tuple[object, ...]] = deque()
        self._sending = threading.Lock()
        fds = [messages.fileno(), signals.fileno()]
        # With -S, no sitecustomize instruments the keeper.
        command = [sys.executable, "-S", "-c", _MAIN, *map(str, [*fds, *sys.path, Path(__file__).parents[2]])]
        # The keeper inherits the mask, so a signal to the whole process group leaves it running until the worker ends.
        with messages, signals, _stop_signals_blocked():
            self._process = subprocess.Popen(command, pass_fds=fds, stdin=subprocess.DEVNULL, stdout=subprocess.DEVNULL)
        self.send(settings)

    def send(self, *message: object) -> None:
        self.unsent.append(message)
        self.flush()

    def flush(self) -> None:
        """Leaves the messages to a thread that is sending already, if there is one. An ended keeper gets nothing."""
        while self.unsent and self._sending.acquire(blocking=False):
            try:
                body = pickle.dumps([self.unsent.popleft() for _ in range(len(self.unsent))])
                self._socket.sendall(LENGTH.pack(len(body)) + body)
            except OSError:
                pass
            finally:
                self._sending.release()

    def messages(self) -> Iterator[tuple[Any, ...]]:
        """Yields the keeper's messages until it ends."""
        with self._socket.makefile("rb") as stream, suppress(ConnectionError, EOFError, pickle.UnpicklingError):
            while True:
                yield pickle.load(stream)

    def close(self) -> int:
        """Ends the keeper, and returns its exit status."""
        with suppress(OSError):
            self._socket.shutdown(socket.SHUT_RDWR)
        with self._sending, self._socket, self._signal_socket:
            return self._process.wait()

    @contextmanager
    def taking_signals(self) -> Iterator[None]:
        """Passes the stop signals to the keeper. The wakeup socket gets them even while the interpreter is locked."""
        _watch_forks()
        with _signal_changes:
            _signal_changes.callback(signal.set_wakeup_fd, signal.set_wakeup_fd(self._signal_socket.fileno()))
            for number in STOP_SIGNALS:
                _signal_changes.callback(signal.signal, number, signal.signal(number, lambda *_: None))
            yield


@contextmanager
def _stop_signals_blocked() -> Iterator[None]:
    before = signal.pthread_sigmask(signal.SIG_BLOCK, STOP_SIGNALS)
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


# A handler may fork, as multiprocessing does, and a signal to that child must end the child and not stop the worker. So
# the child undoes `taking_signals`, and the signals are blocked until it has.
_signal_changes = ExitStack()
_forking = threading.local()


@cache
def _watch_forks() -> None:
    def block() -> None:
        _forking.mask = signal.pthread_sigmask(signal.SIG_BLOCK, STOP_SIGNALS)

    def unblock() -> None:
        signal.pthread_sigmask(signal.SIG_SETMASK, _forking.mask)

    os.register_at_fork(after_in_child=_signal_changes.close)
    os.register_at_fork(before=block, after_in_parent=unblock, after_in_child=unblock)
