"""From the sampler's weighted points to the groups of the result."""

from collections.abc import Iterator, Mapping, Sequence
from functools import cache

import numpy as np
import xarray as xr

from ..model.model import Model, by_name
from ..observations.rows import data_rows
from ..observations.schedule import Schedule
from ..results.variables import GROUP, INDIVIDUALS, column_variable, input_coordinate, range_coordinates
from .diagnostics import SUMMARY, describe_chains
from .meter import Meter
from .predictive import simulate_rows
from .sampler.sample import Sample
from .sampler.weights import effective_by_parameter, errors_of_deviations, normalized, resample, standardized

CHAINS = 4
_PREDICTIONS, _MOST_PREDICTED = 50, 4_000_000  # for each chain; numbers in all
_ENOUGH_FOR_BANDS = 10  # for each chain: one data set then lies beyond each end of a 95% band
_FOR_HISTOGRAMS = 60_000  # simulated individuals, which give a fitted law far less noise than the data have


class Chains:
    """Equally weighted draws. Each chain resamples its own share of the points."""

    def __init__(self, model: Model, sample: Sample, length: int, rng: np.random.Generator) -> None:
        values, alive = sample.points.values, np.flatnonzero(sample.weights)
        shares = [alive[chain::CHAINS] if alive.size >= CHAINS else alive for chain in range(CHAINS)]
        tails = _tail_of_each(values, sample.weights)
        chosen = np.array([_resampled(sample, share, tails, length, rng) for share in shares])
        self.draws = {name: column[chosen] for name, column in zip(model.priors, values.T, strict=True)}
        self.log_likelihood = sample.log_likelihood[chosen]
        weights = np.bincount(chosen.ravel(), minlength=len(values)) / chosen.size
        self.errors_of_deviations = dict(zip(self.draws, errors_of_deviations(values, weights), strict=True))
        self.summary = {
            name: describe_chains(self.draws[name]) | {"ess": float(effective)}
            for name, effective in zip(self.draws, effective_by_parameter(values, weights), strict=True)
        }

    def spaced(self, count: int) -> np.ndarray:
        """At most so many positions in a chain."""
        length = self.log_likelihood.shape[1]
        return np.linspace(0, length - 1, min(count, length)).round().astype(int)

    def values(self, positions: np.ndarray) -> np.ndarray:
        """(draw, parameter), chain after chain."""
        return np.column_stack([each[:, positions].ravel() for each in self.draws.values()])

    def groups(self) -> dict[str, xr.Dataset]:
        summary = {
            key: ("parameter", [each[key] for each in self.summary.values()], {"description": meaning})
            for key, meaning in SUMMARY.items()
        }
        return {
            "posterior": _by_draw(self.draws),
            "summary": xr.Dataset(summary, {"parameter": np.array(list(self.summary), object)}),
            "sample_stats": _by_draw({"log_likelihood_estimate": self.log_likelihood}),
        }


def _tail_of_each(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Each point's rank, by the parameter in which it is farthest out, and then by that parameter."""
    offsets = standardized(values, weights)
    farthest = np.argmax(np.abs(offsets), axis=1)
    return np.argsort(np.lexsort((offsets[np.arange(len(values)), farthest], farthest)))


def _resampled(
    sample: Sample, share: np.ndarray, tails: np.ndarray, length: int, rng: np.random.Generator
) -> np.ndarray:
    """Evenly across the tails. Then back in order, with copies together as in a chain that stood still."""
    ordered = share[np.argsort(tails[share])]
    return np.sort(ordered[resample(normalized(sample.log_weights[ordered]), length, rng)])


def _by_draw(arrays: Mapping[str, np.ndarray]) -> xr.Dataset:
    chains, draws = next(iter(arrays.values())).shape
    return xr.Dataset(
        {name: (("chain", "draw"), each) for name, each in arrays.items()},
        {"chain": np.arange(chains), "draw": np.arange(draws)},
    )


def observed_data(model: Model, schedules: Sequence[Schedule]) -> xr.Dataset:
    """Where a cell is a range, its value is NaN, and coordinates have its ends."""
    parts = [data_rows(each) for each in schedules]
    times, values, ranges, inputs = map(np.concatenate, zip(*parts, strict=True))

    def of_the_series(name: str, kind: type) -> np.ndarray:
        each_series: np.ndarray = np.array([getattr(each.data, name) for each in schedules], kind)
        return np.repeat(each_series, [each.times.size for each in parts])

    coords = {"time": times}
    if len(schedules) > 1:
        coords["series"] = of_the_series("label", object)
    if any(each.data.is_snapshot for each in schedules):
        coords[INDIVIDUALS] = of_the_series("copies", int) * of_the_series("is_snapshot", int)
        coords[GROUP] = of_the_series("group", object)
    coords |= {input_coordinate(name): column for name, column in zip(model.inputs, inputs.T, strict=True)}
    for column, name in enumerate(_columns(model)):
        if not np.isnan(ranges[:, column]).all():
            coords |= zip(range_coordinates(name), ranges[:, column].T, strict=True)
    columns = zip(_columns(model), values.T, strict=True)
    return xr.Dataset(
        {name: ("row", column) for name, column in columns},
        {name: ("row", each) for name, each in coords.items()},
    )


def posterior_predictive(
    model: Model,
    schedules: Sequence[Schedule],
    chains: Chains,
    seen: xr.Dataset,
    meter: Meter,
    rng: np.random.Generator,
) -> xr.Dataset:
    """The rows that were `seen`, simulated for some of the draws. A stiff network can afford only a few."""

    @cache  # where no more than the pilot is affordable, that is the result
    def simulated(count: int) -> xr.Dataset:
        picked = chains.spaced(count)
        draws = by_name(model, chains.values(picked))
        return by_row(seen, simulate_rows(model, schedules, draws, meter, rng), picked)

    rows = max(seen.sizes["row"], 1)
    wanted = max(_PREDICTIONS, _FOR_HISTOGRAMS // (CHAINS * rows) if INDIVIDUALS in seen.coords else 0)
    count = min(wanted, _most_kept(seen), meter.affordable(lambda: simulated(1)))
    return simulated(max(int(count), 1))


def _most_kept(rows: xr.Dataset) -> int:
    """Draws of each chain."""
    return _MOST_PREDICTED // (CHAINS * max(rows.sizes["row"] * len(rows.data_vars), 1))


def doubts_of_the_check(simulated: xr.Dataset) -> Iterator[str]:
    if (draws := simulated.sizes["draw"]) < min(_ENOUGH_FOR_BANDS, _most_kept(simulated)):
        yield (
            f"the model has so many events that only {CHAINS * draws} data sets were simulated from the "
            "posterior, and the bands of the check are rough; the posterior is not affected"
        )


def by_row(rows: xr.Dataset, simulated: np.ndarray, picked: np.ndarray) -> xr.Dataset:
    """From (draw, row, column), for the draws that were `picked` in each chain."""
    columns = np.moveaxis(simulated.reshape(CHAINS, picked.size, *simulated.shape[1:]), -1, 0)
    return xr.Dataset(
        {
            name: (("chain", "draw", "row"), column)
            for name, column in zip(rows.data_vars, columns, strict=True)
        },
        {**rows.coords, "chain": np.arange(CHAINS), "draw": picked},
    )


def _columns(model: Model) -> list[str]:
    return [column_variable(name) for name in (*model.observed, *model.readings)]
