"""Lets a task run alone in a process that has several workers, each with its own keeper."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager

from .._transport import PerProcess
from .process import KeeperProcess


class Neighbours:
    """Grants one keeper's claim at a time. The others are paused, and the claimant is told when all have drained."""

    def __init__(self) -> None:
        self._lock = threading.RLock()
        self._keepers: set[KeeperProcess] = set()
        self._claimant: KeeperProcess | None = None
        self._claim = ""
        """Tells the messages about this claim from late ones about an earlier claim."""
        self._draining: set[KeeperProcess] = set()

    @contextmanager
    def joined_by(self, keeper: KeeperProcess) -> Iterator[None]:
        with self._lock:
            self._keepers.add(keeper)
            if self._claimant:
                keeper.send("pause", self._claim)
        try:
            yield
        finally:
            with self._lock:
                self._keepers.remove(keeper)
                self.release(keeper)
                self.drained(keeper, self._claim)

    def claim(self, keeper: KeeperProcess, claim: str) -> None:
        """A keeper that comes second has been sent a pause, which makes it give its own task back."""
        with self._lock:
            if self._claimant is None:
                self._claimant, self._claim, self._draining = keeper, claim, set(self._keepers)
                for other in self._keepers - {keeper}:
                    other.send("pause", claim)
                self.drained(keeper, claim)

    def drained(self, keeper: KeeperProcess, claim: str) -> None:
        with self._lock:
            if self._claimant and claim == self._claim:
                self._draining.discard(keeper)
                if not self._draining:
                    self._claimant.send("granted", claim)

    def release(self, keeper: KeeperProcess) -> None:
        with self._lock:
            if self._claimant is keeper:
                self._claimant = None
                for other in self._keepers - {keeper}:
                    other.send("pause", None)


NEIGHBOURS = PerProcess(Neighbours)
