"""The posterior predictive check: simulate the data's own rows from the start, at draws from the posterior.

Each draw gives one replicate of every series, given only the first counts of any observed species. Snapshots
(cross-sectional data) get one simulated individual for each row. `crnpf.infer` stores the replicates as the
group `posterior_predictive`. `crnpf.maximize` simulates at its estimate in the same way, and `forecast.py`
shares the simulation along a schedule.
"""

from collections.abc import Iterator, Mapping, Sequence
from functools import cache
from typing import Protocol

import numpy as np
import xarray as xr

from ..engines.meter import Meter
from ..engines.simulation.costs import seconds_per_firing
from ..engines.simulation.paths import Paths
from ..engines.simulation.start import draw_start
from ..model.effects import draw_effects
from ..model.growth import autocatalytic_species
from ..model.initial import draw_given
from ..model.model import by_name
from ..observations.rows import DataRows, data_rows
from ..observations.schedule import Schedule
from ..problem.groups import with_same_design
from ..problem.problem import Problem
from ..results.posterior import CHAINS, simulated_data
from ..results.variables import INDIVIDUALS
from ..vector.lanes import WIDTH

_DRAWS_PER_CHAIN = 50  # enough for smooth 95% bands
_MIN_DRAWS_PER_CHAIN = 10  # one replicate then lies beyond each end of such a band; fewer get a warning
_SIMULATED_INDIVIDUALS = 60_000  # for a histogram, so that the fitted one has far less noise than the data
_MAX_NUMBERS = 4_000_000  # in the result: 32 MB
# A path of an autocatalytic network is left as NaN after this many times the firings of a usual one, between
# two rows. That cap is kept within these limits.
_HEADROOM = 10
_MIN_CAP, _MAX_CAP = 1e5, 1e7


class Draws(Protocol):
    """Parameter values in CHAINS chains, as `inference/chains.py` has them."""

    def spaced(self, count: int) -> np.ndarray: ...

    def values(self, positions: np.ndarray) -> np.ndarray: ...


def posterior_predictive(
    problem: Problem, chains: Draws, observed: xr.Dataset, meter: Meter, rng: np.random.Generator
) -> xr.Dataset:
    """Simulate the `observed` rows for as many draws as the `meter` can afford; for a stiff network, few."""

    replicator = _Replicator(problem, meter, rng)

    @cache  # where no more than the pilot is affordable, that is the result
    def simulate(draws_per_chain: int) -> xr.Dataset:
        positions = chains.spaced(draws_per_chain)
        draws = by_name(problem.model, chains.values(positions))
        return simulated_data(observed, replicator.simulate(draws), positions)

    wanted = _DRAWS_PER_CHAIN
    if INDIVIDUALS in observed.coords:
        wanted = max(wanted, _SIMULATED_INDIVIDUALS // (CHAINS * max(observed.sizes["row"], 1)))
    affordable = meter.affordable(lambda: simulate(1))
    while _share_cut_off(simulate(1)) >= 1 / 2 and replicator.cap < _MAX_CAP:  # then those are usual paths
        replicator.cap *= _HEADROOM
        simulate.cache_clear()
        affordable = meter.affordable(lambda: simulate(1))
    replicator.cap = max(replicator.cap, min(_HEADROOM * replicator.usual_firings, _MAX_CAP))
    return simulate(max(int(min(wanted, _draws_that_fit(observed), affordable)), 1))


def predictive_warnings(simulated: xr.Dataset, source: str = "the posterior") -> Iterator[str]:
    """Warn if too few replicates from that `source` could be afforded, or if some were cut off."""
    draws = simulated.sizes["draw"]
    if draws < min(_MIN_DRAWS_PER_CHAIN, _draws_that_fit(simulated)):
        yield (
            f"the model has so many reaction events that only {CHAINS * draws} data sets were simulated "
            f"from {source}, and the bands of the check are rough; {source} is not affected"
        )
    if share := _share_cut_off(simulated):
        yield (
            f"{share:.1%} of the data sets that were simulated from {source} were cut off as "
            "explosive, and are NaN from there on, so the bands of the check leave out the highest; "
            f"{source} is not affected"
        )


def _share_cut_off(simulated: xr.Dataset) -> float:
    """Return the share of the replicates in which a path was cut off, which leaves a whole row NaN."""
    is_missing = np.isnan(simulated.to_dataarray().values).all(axis=0)
    return float(is_missing.any(axis=-1).mean())


def _draws_that_fit(rows: xr.Dataset) -> int:
    """Return the draws of each chain whose replicates of these `rows` fit into the result."""
    return _MAX_NUMBERS // (CHAINS * max(rows.sizes["row"] * len(rows.data_vars), 1))


class _Replicator:
    """Simulates all the series of a problem, under a `cap` on the firings of a path between two rows."""

    def __init__(self, problem: Problem, meter: Meter, rng: np.random.Generator) -> None:
        self._problem, self._meter, self._rng = problem, meter, rng
        self.cap = _MIN_CAP if autocatalytic_species(problem.model) else np.inf
        self.usual_firings = 0.0  # of a whole path on average, in the busiest series so far

    def simulate(self, draws: Mapping[str, np.ndarray]) -> np.ndarray:
        """Return the simulated observations, as (draw, row of all the series, column)."""
        problem = self._problem
        simulated: dict[int, np.ndarray] = {}
        for group in with_same_design(problem.model, problem.schedules):
            found = self._simulate_group([problem.schedules[series] for series in group], draws)
            simulated |= zip(group, np.split(found, len(group)), strict=True)
        return np.concatenate([simulated[series] for series in sorted(simulated)], axis=1)

    def _simulate_group(self, schedules: Sequence[Schedule], draws: Mapping[str, np.ndarray]) -> np.ndarray:
        """Simulate series with the same start and times of observation, as (series and draw, row, column)."""
        model, data, rng = self._problem.model, schedules[0].data, self._rng
        repeated = {name: np.tile(values, len(schedules)) for name, values in draws.items()}
        size = len(next(iter(repeated.values())))
        given = repeated | draw_effects(model, {**model.parameters, **repeated, **data.at_start}, size, rng)
        known_counts: Mapping = data.first_counts
        if not model.stationary:
            known_counts = {**known_counts, **draw_given(model, given, known_counts, data.at_start, rng)}
        first, _ = draw_start(model, given, known_counts, data.at_start, size, rng)
        paths = Paths(model, repeated, first, size, data.at_start, rng)
        found = simulate_rows(
            paths, schedules[0], [data_rows(each) for each in schedules], self.cap, self._meter
        )
        self.usual_firings = max(self.usual_firings, paths.firings / max(size, WIDTH))
        return found


def simulate_rows(
    paths: Paths, schedule: Schedule, rows: Sequence[DataRows], max_firings: float, meter: Meter
) -> np.ndarray:
    """Take the `paths` along a `schedule`, and return their observations as (path, row, column).

    Each of the `rows`, which differ at most in their inputs, has an equal share of the paths. A path is NaN
    from where it takes `max_firings` firings between two of the schedule's times. The work is added to the
    `meter`.
    """
    model, times = paths.model, rows[0].times
    states = paths.along(schedule, times, max_firings)
    meter.add(0, (paths.firings + paths.size * schedule.time.size) * seconds_per_firing(model))
    meter.report()
    for column, name in enumerate(model.inputs):
        states[name] = np.repeat([each.inputs[:, column] for each in rows], paths.size // len(rows), axis=0)
    counts = [states[name][..., None] for name in model.observed]
    return np.concatenate([*counts, paths.readings(states, times)], axis=-1)
