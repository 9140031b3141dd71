"""The work of a fit: counted for its budget, and reported to its user."""

import math
import time
from collections import deque
from collections.abc import Callable

from ..observations.schedule import Progress

_OVERHEAD = 2e-3  # seconds that are reckoned for each likelihood, so that cheap ones are not free
_SPARE_SECONDS, _SPARE_SHARE = 10.0, 0.5  # what follows a fit may take these, or this share of its time
_PACE_SECONDS = 30.0  # over which the pace is measured


class Status(float):
    """The share that is done, as `progress` gets it from `infer`. As text, it says the rest."""

    phase: str
    likelihoods: int
    seconds_left: float | None  # None if there is no telling

    def __str__(self) -> str:
        if not self.likelihoods:
            return f"{self.phase} (the first run compiles)"
        left = "" if self.seconds_left is None else f", about {_duration(self.seconds_left)} left"
        return f"{self.phase}: {self.likelihoods:,} likelihoods so far{left}"


def _duration(seconds: float) -> str:
    for unit, length in (("h", 3600), ("min", 60)):
        if seconds >= 2 * length:
            return f"{seconds / length:.0f} {unit}"
    return f"{max(seconds, 1):.0f} s"


class Meter:
    """Its seconds are reckoned from the work done, so every run decides alike. Only reports read a clock."""

    def __init__(self, progress: Progress | None = None) -> None:
        self.likelihoods, self.seconds = 0, 0.0
        self.expected = 0.0  # likelihoods in all
        self._progress, self._phase = progress, "Preparing"
        self._recent: deque[tuple[float, int]] = deque()
        self._share = 0.0

    def add(self, likelihoods: int, seconds: float) -> None:
        self.likelihoods += likelihoods
        self.seconds += seconds + _OVERHEAD * likelihoods

    def affordable(self, pilot: Callable[[], object]) -> float:
        """How many times the work that the `pilot` adds may be spent on what follows the fit."""
        before = self.seconds
        pilot()
        spent = self.seconds - before
        return max(_SPARE_SECONDS, _SPARE_SHARE * before) / spent if spent else math.inf

    def expect(self, phase: str, more: float) -> None:
        self._phase, self.expected = phase, self.likelihoods + more
        self.report()

    def report(self, arrived: int = 0) -> None:
        """With likelihoods that have `arrived`, but are not yet added."""
        if not self._progress:
            return
        done = self.likelihoods + arrived
        left = max(self.expected - done, 0)
        self._share = max(self._share, done / max(done + left, 1))
        status = Status(self._share)
        status.phase, status.likelihoods = self._phase, done
        pace = self._seconds_each(done)
        status.seconds_left = left * pace if left and pace is not None else None
        self._progress(status)

    def _seconds_each(self, done: int) -> float | None:
        now, recent = time.monotonic(), self._recent
        if done and (not recent or done > recent[-1][1]):
            recent.append((now, done))
        while len(recent) > 2 and now - recent[1][0] > _PACE_SECONDS:
            recent.popleft()
        if len(recent) < 2:
            return None
        return (now - recent[0][0]) / (done - recent[0][1])
