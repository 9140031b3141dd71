"""Report the maximum of the likelihood of the user's data: the estimates, the AIC and any profiles.

This is the report's view of `kinds.maximize`. Of several searches on the same data, it shows the one that got
highest. With `experiment.per_series`, the series are shown side by side instead.
"""

import json
import math
from collections.abc import Iterator, Sequence

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

import crnpf
from crnpf.measures import Estimate
from crnpf.results.maximum import ESTIMATES

from ..kinds.maximize import PROFILE_VARIABLES
from ..store.reader import Store
from .table import Cell, Table
from .user_data import (
    Ranking,
    across_series,
    data_groups,
    is_per_series,
    missing_series,
    partial_note,
    series_groups,
    series_labels,
    series_tables,
    stored_warnings,
)

__all__ = ["RANKING", "figure", "headline", "partial_note", "tables", "warnings"]

RANKING = Ranking("aic", -1, "AIC", "AIC above the best")

_SAME_MAXIMUM = 1.0  # searches agree within this much log-likelihood, plus three Monte Carlo errors
_INTERVAL = ["estimate", "lower_95", "upper_95"]


def _shown(store: Store) -> tuple[list[str], xr.Dataset]:
    """Return the labels and the trials that are reported: each series' own, or the best of all the data."""
    if is_per_series(store):
        return series_labels(store), store.data
    return ["all"], store.data.isel(trial=[int(np.argmax(store.data["log_likelihood"].values))])


def _within_errors(value: float, error: float) -> Estimate:
    return Estimate(value, value - 2 * error, value + 2 * error)


def headline(store: Store) -> dict[str, Estimate]:
    """Return the AIC and the log-likelihood of all the data; NaN if a series is missing.

    Their intervals are two Monte Carlo errors. Separate fits add up, as one model with all their parameters.
    """
    if missing_series(store):
        return dict.fromkeys(["aic", "log_likelihood"], Estimate(math.nan, math.nan, math.nan))
    _, trials = _shown(store)
    error = math.hypot(*trials["log_likelihood_error"].values)
    return {
        "aic": _within_errors(float(trials["aic"].sum()), 2 * error),
        "log_likelihood": _within_errors(float(trials["log_likelihood"].sum()), error),
    }


def warnings(store: Store) -> list[str]:
    """Return the warnings that the runs stored, and one more if independent searches disagree."""
    found = stored_warnings(store)
    heights, errors = (store.data[name].values for name in ("log_likelihood", "log_likelihood_error"))
    if not is_per_series(store) and np.ptp(heights) > _SAME_MAXIMUM + 3 * math.sqrt(2) * errors.max():
        found.append(
            f"the independent searches ended between {heights.min():.2f} and {heights.max():.2f}, so there "
            "may be a higher maximum still; run more trials"
        )
    return found


def tables(stores: Sequence[Store]) -> list[Table]:
    """Tabulate the estimates, each fit's log-likelihood and AIC, and the points of any profiles."""
    found = [
        Table(
            ["model", "series", "parameter", "estimate and 95% interval", "standard error"],
            [[store.title, *row] for store in stores for row in _estimate_rows(store)],
        ),
        Table(
            ["model", "series", "log-likelihood", "Monte Carlo error", "AIC"],
            [[store.title, *row] for store in stores for row in _likelihood_rows(store)],
            "likelihood",
            digits=7,
        ),
    ]
    if rows := [[store.title, *row] for store in stores for row in _profile_rows(store)]:
        found.append(
            Table(["model", "series", "parameter", "value", "log-likelihood"], rows, "profiles", digits=7)
        )
    return found + series_tables([(store.title, _shown(store)[1]) for store in stores])


def _estimate_rows(store: Store) -> Iterator[list[Cell]]:
    labels, trials = _shown(store)
    numbers = np.stack([trials[key].values for key in (*_INTERVAL, "standard_error")], axis=-1)
    for label, by_target in zip(labels, numbers.tolist(), strict=True):
        for name, (*interval, error) in zip(store.targets, by_target, strict=True):
            yield [label, name, Estimate(*interval), error]


def _likelihood_rows(store: Store) -> Iterator[list[Cell]]:
    labels, trials = _shown(store)
    columns = [trials[key].values.tolist() for key in ("log_likelihood", "log_likelihood_error", "aic")]
    return map(list, zip(labels, *columns, strict=True))


def _profile_rows(store: Store) -> Iterator[list[Cell]]:
    labels, trials = _shown(store)
    if "profile_value" not in trials:
        return
    values, heights = (trials[key].values for key in ("profile_value", "profile_log_likelihood"))
    names = trials["profiled"].values.tolist()
    for at in map(tuple, np.argwhere(np.isfinite(values))):
        yield [labels[at[0]], names[at[1]], float(values[at]), float(heights[at])]


def figure(stores: Sequence[Store]) -> Figure:
    """Draw the best search as `crnpf.plot` does or, for separate fits, each series' intervals."""
    store = stores[0]
    if not is_per_series(store):
        return crnpf.plot(as_maximum(store))
    numbers = store.data[_INTERVAL].to_dataarray("end").transpose("target", "trial", "end").values
    return across_series(store, dict(zip(store.targets, numbers, strict=True)), "estimate and 95% interval")


def as_maximum(store: Store) -> xr.DataTree:
    """Rebuild as much of the result of `crnpf.maximize` as its figure needs, from the best search."""
    _, trials = _shown(store)
    best = trials.isel(trial=0, drop=True)
    groups = {
        "/": xr.Dataset(attrs={"model": json.dumps(store.config["model"]), "aic": best["aic"].item()}),
        "summary": best[list(ESTIMATES)].rename(target="parameter"),
        **data_groups(store, trials, "simulated_data"),
        **series_groups(trials),
    }
    if "profile_level" in best and best["profile_level"].notnull().any():
        profiles = xr.Dataset({name: best[f"profile_{name}"] for name in PROFILE_VARIABLES})
        groups["profiles"] = profiles.rename(profiled="parameter").dropna("parameter", subset=["level"])
    return xr.DataTree.from_dict(groups)
