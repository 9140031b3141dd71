"""What both filters return: one Dataset, for one series or many."""

import json
import math
import warnings
from collections.abc import Sequence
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
from .summary import STATISTICS, Laws
from .variables import VARIABLES, dataset

_DOUBTS_SHOWN = 3


@dataclass
class SeriesFit:
    schedule: Schedule
    statistics: np.ndarray  # (report time, hidden species then unknown parameters then derived, STATISTICS)
    laws: list[Laws]
    variables: dict[str, Any]
    doubts: list[str]


def derived_rows(
    model: Model, schedule: Schedule, report: int, values: dict[str, Any], size: int
) -> np.ndarray:
    """The derived quantities at a report time, for `size` hidden states."""
    time, data = schedule.report_times[report], schedule.data
    seen = data.counts[np.searchsorted(data.times, time, side="right") - 1]
    known = dict(zip(data.species, seen, strict=True)) | data.inputs.by_name(data.inputs.at(time))
    values = {**model.parameters, **known, **values, CLOCK: time}
    rows = np.empty((len(model.derived), size))
    for row, quantity in zip(rows, model.derived.values(), strict=True):
        row[:] = evaluate(quantity, values)
    return rows


def fit_dataset(
    model: Model,
    fits: Sequence[SeriesFit],
    attrs: dict[str, Any],
    smoothed: bool,
    notes: Sequence[str],
    log_evidence: float | None = None,
) -> xr.Dataset:
    """A posterior has its `log_evidence`, and then no series has a log-likelihood of its own."""
    doubts = [*notes, *_doubts(fits)]
    for doubt in doubts:
        warnings.warn(doubt, CrnpfWarning, stacklevel=3)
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
    about = {"warnings": doubts, "smoothed": int(smoothed), "model": json.dumps(model.to_dict())}
    return dataset(variables, coords | labels, attrs | about | {"crnpf_version": __version__})


def own_times(fit: xr.Dataset) -> np.ndarray:
    """Whether each time is one of its series', and not only of another."""
    marker = (
        fit["running_log_likelihood"] if "running_log_likelihood" in fit else fit["parameter_mean"][..., 0]
    )
    return ~np.isnan(marker.values)


def one_series(fit: xr.Dataset, index: int) -> xr.Dataset:
    """At its own times, and with the laws of the last."""
    one = fit.isel(series=index, missing_dims="ignore")
    one = one.isel(time=np.flatnonzero(own_times(one)))
    return one.sel(law_time=one["time"].values[-1], method="nearest")


def _doubts(fits: Sequence[SeriesFit]) -> list[str]:
    if len(fits) == 1:
        return fits[0].doubts
    doubts = [f"series {quoted(fit.schedule.data.label)}: {doubt}" for fit in fits for doubt in fit.doubts]
    more = len(doubts) - _DOUBTS_SHOWN
    return (
        [*doubts[:_DOUBTS_SHOWN], f"{more:,} more warning(s) of this kind, on other series"]
        if more > 0
        else doubts
    )


def _arrays(model: Model, fit: SeriesFit) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    schedule, hidden, past = fit.schedule, len(model.hidden), fit.schedule.past_times.size
    every = [law for kept in fit.laws for laws in (kept.now, *kept.past) for law in laws]
    support = np.unique(np.concatenate([np.zeros(0, np.int64), *(counts for counts, _ in every)]))
    check_array_size("the laws", len(fit.laws) * (1 + past) * hidden * support.size)
    # A past time that is still to come at a law time stays NaN.
    pmf = np.full((len(fit.laws), 1 + past, hidden, support.size), np.nan)
    for slot, kept in enumerate(fit.laws):
        for moment, laws in enumerate((kept.now, *kept.past)):
            pmf[slot, moment] = 0
            for row, (counts, probabilities) in enumerate(laws):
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
        deviation = np.sqrt((pmf[:, 1:] * (support - mean[..., None]) ** 2).sum(-1))
        found |= {"past_pmf": pmf[:, 1:], "past_mean": mean, "past_sd": deviation}
        coords["past_time"] = schedule.past_times
    if model.priors:
        found["parameter_sample"] = np.array([kept.samples for kept in fit.laws])
        found["sample_weight"] = np.array([kept.weights for kept in fit.laws])
    found |= {name: np.array([kept.extra[name] for kept in fit.laws]) for name in fit.laws[0].extra}
    return found | fit.variables, coords


def _side_by_side(
    parts: Sequence[tuple[dict[str, Any], dict[str, np.ndarray]]],
) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """An outer join along `series`. A count that a law lacks has probability 0; any other gap is NaN."""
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
