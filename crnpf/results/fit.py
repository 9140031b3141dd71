"""The Dataset that both filters return, for one series or many.

A filter describes each series by a `SeriesFit` of plain arrays, whose statistics come from `describe_states`.
`fit_dataset` labels those, joins the series, and gives the warnings. `one_series` takes such a Dataset apart
again, for figures and printed tables.
"""

import json
import math
import warnings
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from ..base.arguments import check_array_size
from ..base.errors import CrnpfWarning, quoted
from ..model.expression import CLOCK, evaluate
from ..model.model import Model
from ..observations.schedule import Schedule
from ..version import __version__
from .summary import STATISTICS, Distributions, summarize
from .variables import VARIABLES, dataset

_WARNINGS_SHOWN = 3  # of all the series together; the rest are only counted


@dataclass
class SeriesFit:
    """A filter's results for one series."""

    schedule: Schedule
    statistics: np.ndarray  # (report time, hidden species then unknown parameters then derived, STATISTICS)
    distributions: list[Distributions]  # at each of the schedule's `law_times`
    variables: dict[str, Any]  # further ones, as named in `variables.py`
    warnings: list[str]


def named_states(model: Model, states: np.ndarray) -> dict[str, Any]:
    """Return the rows of an engine's table of hidden states by name."""
    return dict(zip((*model.hidden, *model.variables), states, strict=True))


def quantities_of(
    model: Model,
    schedule: Schedule,
    time: float,
    states: Mapping[str, Any],
    size: int,
    parameters: Iterable[str] = (),
) -> np.ndarray:
    """Return (hidden species then `parameters` then derived quantities, state), for `size` states.

    `states` has by name the hidden species, the event variables, and any unknown parameters that are needed.
    """
    names = [*model.hidden, *parameters]
    rows = np.empty((len(names) + len(model.derived), size))
    for row, name in enumerate(names):
        rows[row] = states[name]
    if model.derived:
        data = schedule.data
        observed = dict(
            zip(data.species, data.counts[np.searchsorted(data.times, time, "right") - 1], strict=True)
        )
        inputs = data.inputs.by_name(data.inputs.at(time))
        values = {**model.parameters, **observed, **inputs, **states, CLOCK: time}
        for row, quantity in enumerate(model.derived.values(), len(names)):
            rows[row] = evaluate(quantity, values)
    return rows


def describe_states(
    model: Model,
    schedule: Schedule,
    time: float,
    states: Mapping[str, Any],
    weights: np.ndarray,
    parameters: Iterable[str] = (),
) -> np.ndarray:
    """Return (quantity, STATISTICS) of weighted states, for the quantities of `quantities_of`."""
    return summarize(quantities_of(model, schedule, time, states, weights.size, parameters), weights)


def fit_dataset(
    model: Model,
    fits: Sequence[SeriesFit],
    attrs: dict[str, Any],
    smoothed: bool,
    notes: Sequence[str],
    log_evidence: float | None = None,
) -> xr.Dataset:
    """Return the labelled result, and warn of the `notes` and of each series' own warnings.

    A fit that is averaged over a posterior has its `log_evidence`, and no series then has a log-likelihood.
    """
    found = [*notes, *_warnings_of_series(fits)]
    for note in found:
        warnings.warn(note, CrnpfWarning, stacklevel=3)
    labels = {
        "species": model.hidden,
        "column": (*model.observed, *model.readings),
        **({"parameter": list(model.priors)} if model.priors else {}),
        **({"quantity": list(model.derived)} if model.derived else {}),
    }
    parts = [_arrays(model, fit) for fit in fits]
    variables, coords = parts[0]
    if len(fits) > 1:
        has_snapshots = any("individuals" in each for each, _ in parts)
        for each, _ in parts:
            if has_snapshots:
                each.setdefault("individuals", 1)
            if log_evidence is None:
                each["series_log_likelihood"] = each["running_log_likelihood"][-1]
        variables, coords = _side_by_side(parts)
        labels["series"] = [fit.schedule.data.label for fit in fits]
    if log_evidence is None:
        log_evidence = math.fsum(fit.variables["running_log_likelihood"][-1] for fit in fits)
    variables["log_likelihood"] = log_evidence
    about = {"warnings": found, "smoothed": int(smoothed), "model": json.dumps(model.to_dict())}
    return dataset(variables, coords | labels, attrs | about | {"crnpf_version": __version__})


def own_times(fit: xr.Dataset) -> np.ndarray:
    """Return whether each time belongs to its series, and is not there only for another series."""
    marker = (
        fit["running_log_likelihood"] if "running_log_likelihood" in fit else fit["parameter_mean"][..., 0]
    )
    return ~np.isnan(marker.values)


def one_series(fit: xr.Dataset, index: int) -> xr.Dataset:
    """Return one series of a fit, at its own times, and with the distributions of its final time."""
    one = fit.isel(series=index, missing_dims="ignore")
    one = one.isel(time=np.flatnonzero(own_times(one)))
    return one.sel(law_time=one["time"].values[-1], method="nearest")


def _warnings_of_series(fits: Sequence[SeriesFit]) -> list[str]:
    if len(fits) == 1:
        return fits[0].warnings
    found = [f"series {quoted(fit.schedule.data.label)}: {note}" for fit in fits for note in fit.warnings]
    more = len(found) - _WARNINGS_SHOWN
    if more <= 0:
        return found
    return [*found[:_WARNINGS_SHOWN], f"{more:,} more warning(s) of this kind, on other series"]


def _arrays(model: Model, fit: SeriesFit) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """Return one series' variables and coordinates, as plain arrays."""
    schedule, hidden, past = fit.schedule, len(model.hidden), fit.schedule.past_times.size
    every = [each for kept in fit.distributions for marginals in (kept.now, *kept.past) for each in marginals]
    support = np.unique(np.concatenate([np.zeros(0, np.int64), *(counts for counts, _ in every)]))
    check_array_size("the distributions", len(fit.distributions) * (1 + past) * hidden * support.size)
    # A past time that is still to come at one of the `law_times` stays NaN.
    pmf = np.full((len(fit.distributions), 1 + past, hidden, support.size), np.nan)
    for slot, kept in enumerate(fit.distributions):
        for moment, marginals in enumerate((kept.now, *kept.past)):
            pmf[slot, moment] = 0
            for row, (counts, probabilities) in enumerate(marginals):
                pmf[slot, moment, row, np.searchsorted(support, counts)] = probabilities

    found: dict[str, Any] = {}
    blocks = np.split(fit.statistics, [hidden, hidden + len(model.priors)], axis=1)
    for prefix, block in zip(("", "parameter_", "derived_"), blocks, strict=True):
        if block.size or not prefix:
            found |= {prefix + name: block[..., k] for k, name in enumerate(STATISTICS)}
    data_times, found["data_value"] = schedule.data.table(until=schedule.time[-1])
    found |= {"pmf": pmf[:, 0], "jumps": schedule.jumps}
    if schedule.data.is_snapshot:
        found["individuals"] = schedule.data.copies
    if schedule.ranged.size:
        found["data_low"], found["data_high"] = (
            schedule.data.table(schedule.time[-1], end)[1] for end in (0, 1)
        )
    coords = {
        "time": schedule.report_times,
        "law_time": schedule.law_times,
        "count": support,
        "data_time": data_times,
    }
    if past:
        mean = (pmf[:, 1:] * support).sum(-1)
        sd = np.sqrt((pmf[:, 1:] * (support - mean[..., None]) ** 2).sum(-1))
        found |= {"past_pmf": pmf[:, 1:], "past_mean": mean, "past_sd": sd}
        coords["past_time"] = schedule.past_times
    if model.priors:
        found["parameter_sample"] = np.array([kept.samples for kept in fit.distributions])
        found["sample_weight"] = np.array([kept.weights for kept in fit.distributions])
    found |= {
        name: np.array([kept.extra[name] for kept in fit.distributions])
        for name in fit.distributions[0].extra
    }
    return found | fit.variables, coords


def _side_by_side(
    parts: Sequence[tuple[dict[str, Any], dict[str, np.ndarray]]],
) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """Make an outer join along `series`.

    A count that a distribution lacks has probability 0; any other gap is NaN.
    """
    dims = dict.fromkeys(dim for _, coords in parts for dim in coords)
    union = {
        dim: np.unique(np.concatenate([coords[dim] for _, coords in parts if dim in coords])) for dim in dims
    }
    joined: dict[str, Any] = {}
    for position, (variables, coords) in enumerate(parts):
        places = {dim: np.searchsorted(union[dim], axis) for dim, axis in coords.items()}
        for name, values in variables.items():
            axes = list(zip(VARIABLES[name][0], np.shape(values), strict=True))
            if name not in joined:
                shape = [len(parts), *(union[dim].size if dim in union else size for dim, size in axes)]
                check_array_size(f"{name} of all series side by side", math.prod(shape))
                joined[name] = np.full(shape, np.nan) if axes else np.zeros(shape, np.asarray(values).dtype)
            at = [places[dim] if dim in union else np.arange(size) for dim, size in axes]
            if name.endswith("pmf") and np.size(values):
                joined[name][(position, *np.ix_(*at[:-1]))] = 0 * values[..., :1]
            joined[name][(position, *np.ix_(*at))] = values
    return {name: (("series", *VARIABLES[name][0]), values) for name, values in joined.items()}, union
