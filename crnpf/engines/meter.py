"""Count the work of a fit, for its budget, and report its progress to the user.

The seconds that a `Meter` counts are computed from the operations done, so that every run decides alike. Only
the estimate of the time that is left reads a clock. The workers add to it, and the sampler says what is still
to come.
"""

import math
import time
from collections import deque
from collections.abc import Callable

from ..base.progress import Progress

_OVERHEAD = 2e-3  # seconds that are counted for each likelihood, so that cheap ones are not free
# The check of a fit, and its forecast, may each take these seconds or this share of the fit's, whichever is
# more.
_SPARE_SECONDS = 10.0
_SPARE_SHARE = 0.5
_PACE_SECONDS = 30.0  # over which the pace is measured


class FitProgress(float):
    """The share that is done, as `progress` gets it from `infer`.

    As text, it gives the phase and the time left.
    """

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
    """The likelihoods and the seconds that one fit has used."""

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
        """Run a `pilot` that adds its work to this meter, and return how many such runs can be afforded.

        The allowance is that for work after the fit, such as its check or its forecast.
        """
        before = self.seconds
        pilot()
        spent = self.seconds - before
        return max(_SPARE_SECONDS, _SPARE_SHARE * before) / spent if spent else math.inf

    def expect(self, phase: str, more: float) -> None:
        """Begin a `phase`, with about this many `more` likelihoods to come in the whole fit."""
        self._phase, self.expected = phase, self.likelihoods + more
        self.report()

    def report(self, arrived: int = 0) -> None:
        """Call `progress`, counting also the likelihoods that have `arrived` but are not yet added."""
        if not self._progress:
            return
        done = self.likelihoods + arrived
        left = max(self.expected - done, 0)
        self._share = max(self._share, done / max(done + left, 1))
        status = FitProgress(self._share)
        status.phase, status.likelihoods = self._phase, done
        pace = self._seconds_each(done)
        status.seconds_left = left * pace if left and pace is not None else None
        self._progress(status)

    def _seconds_each(self, done: int) -> float | None:
        """Return the recent seconds on the clock for one likelihood, or None if that is not yet known."""
        now, recent = time.monotonic(), self._recent
        if done and (not recent or done > recent[-1][1]):
            recent.append((now, done))
        while len(recent) > 2 and now - recent[1][0] > _PACE_SECONDS:
            recent.popleft()
        if len(recent) < 2:
            return None
        return (now - recent[0][0]) / (done - recent[0][1])
