"""When to cut off particles whose counts explode.

In an autocatalytic network, some parameter values give paths with astronomically many firings, and wide
priors hold such values. Two caps keep them from taking hours:

    a whole filter is given up once its mean number of firings per particle passes `FiringCap.firings`;
    a *suspect* particle is dropped once it has had half that many since the filter last halted.

A particle is suspect if its autocatalytic species are abundant and its readings would be far above the
data. It may still come back, so dropping it can make the likelihood too low; the share that was cut off is
reported.

The cap is a multiple of the firings in a usual run of the filter. `crnpf.likelihood` sets it once, at the
parameter values that the model states, while a fit moves it with the sampler (`AdaptiveCap`), up to
the ceiling that `tuner.py` sets. `kernels/evolve.py` has a hard limit besides.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from crnpf.model.growth import autocatalytic_species
from crnpf.model.model import Model
from crnpf.problem.problem import Problem

# The autocatalytic species are abundant if their total is above SUSPECT_COUNT + SUSPECT_GROWTH * its start.
SUSPECT_COUNT = 1000.0
SUSPECT_GROWTH = 3
_FAR_ABOVE_THE_DATA = 4  # times the largest reading in a column

# A fixed cap cannot be raised afterwards, so it is generous.
_FIXED_HEADROOM = 40  # times the firings at the stated parameter values
_MIN_FIXED_CAP = 2e5
_MIN_FIXED_CAP_WITH_CLOCK = 2e6  # a triggered event or a time-dependent rate may end the growth
_PILOT_CAP = 1e7  # of the run that counts those firings, and the cap itself if that run is given up

# An adaptive cap is this many times the firings per particle, at their 90th percentile over the sampler's
# present parameter values.
_HEADROOM = 8
_FIRST_CAP = 3e5  # before any run has been counted,
_FIRST_CAP_PER_STOP = 100  # and this much more for each stop of the data
_MIN_CAP = 2e4  # this many firings cost less than the sampler's own work for one parameter value
_CAP_GROWTH = 4  # where the cap has proved too low


class FiringCap(NamedTuple):
    """The caps for one run of a filter. By default there are none."""

    firings: float = math.inf  # firings of one particle on average, over all the data
    autocatalytic: tuple[str, ...] = ()  # the autocatalytic species; without any, no particle is suspect
    cuts_at_once: bool = False  # drop a suspect particle at once: biased, so only in a search for modes

    @property
    def firings_if_suspect(self) -> float:
        return 0.0 if self.cuts_at_once else self.firings / 2


def reading_ceilings(problem: Problem, readings: np.ndarray) -> list[float]:
    """Return, for each column of the `readings`, the mean from which a particle is far above the data."""
    upper_ends = np.concatenate([data.readings.ranges[..., 1] for data in problem.series])  # may be infinite
    largest = np.fmax.reduce(np.abs(np.vstack([readings, upper_ends])), axis=0, initial=0.0)
    return [_FAR_ABOVE_THE_DATA * value or math.inf for value in largest]


def fixed_cap(model: Model, usual_firings: Callable[[FiringCap], float | None]) -> FiringCap:
    """Return the cap for likelihoods at any parameter values.

    `usual_firings` runs a pilot filter under a cap, and returns one particle's firings, or None if it gave
    up.
    """
    autocatalytic = tuple(autocatalytic_species(model))
    if not autocatalytic:
        return FiringCap()
    pilot_cap = FiringCap(_PILOT_CAP, autocatalytic)
    usual = usual_firings(pilot_cap)
    if usual is None:
        return pilot_cap
    floor = _MIN_FIXED_CAP_WITH_CLOCK if model.needs_clock else _MIN_FIXED_CAP
    return FiringCap(max(floor, _FIXED_HEADROOM * usual), autocatalytic)


class AdaptiveCap:
    """The cap during a fit. It never passes `max_firings`, and stays there unless the user lets it `cut`."""

    def __init__(self, problem: Problem, max_firings: float, cut: bool) -> None:
        model = problem.model
        self._max_firings = max_firings
        self._min_firings = _MIN_CAP if cut else max_firings
        autocatalytic = tuple(autocatalytic_species(model)) if cut else ()
        # The search drops suspect particles at once, unless a triggered event or the clock may end the
        # growth.
        self.cap = FiringCap(
            autocatalytic=autocatalytic, cuts_at_once=bool(autocatalytic) and not model.needs_clock
        )
        self._set(_FIRST_CAP + _FIRST_CAP_PER_STOP * problem.stop_count)

    def _set(self, firings: float) -> None:
        self.cap = self.cap._replace(firings=min(max(firings, self._min_firings), self._max_firings))

    def raise_for(self, firings: float) -> None:
        """Raise the cap, if need be, to suit runs with this many `firings`."""
        self._set(max(self.cap.firings, _HEADROOM * firings))

    def fit_to(self, firings: float) -> None:
        """Set the cap to suit runs with this many `firings`, even if that lowers it."""
        self._set(_HEADROOM * firings)

    def stop_cutting_at_once(self) -> None:
        self.cap = self.cap._replace(cuts_at_once=False)

    @property
    def raised(self) -> FiringCap:
        """The next higher cap. It equals the present one if that is the highest."""
        return self.cap._replace(
            firings=min(_CAP_GROWTH * self.cap.firings, self._max_firings), cuts_at_once=False
        )

    def raise_for_good(self) -> bool:
        """Raise the cap, and never let it fall again. Return False if it was at its highest."""
        before = self.cap.firings
        self._min_firings = _CAP_GROWTH * before
        self.cap = self.raised
        return before < self._max_firings
