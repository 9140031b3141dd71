"""Report a fit to the user's data: the posterior of the parameters, the evidence and any forecast.

This is the report's view of `kinds.fit`. Independent runs on the same data are pooled as chains, and R-hat
between them checks that they agree. With `experiment.per_series`, the series are shown side by side instead.
`as_posterior` rebuilds a result like that of `crnpf.infer` from the store, for `crnpf.plot` and for `crnpf
filter --posterior`.
"""

import json
import math
from collections.abc import Iterator, Sequence

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

import crnpf
from crnpf.inference.diagnostics import WORST_R_HAT, r_hat
from crnpf.measures import Estimate
from crnpf.results.derived import derived_draws
from crnpf.results.forecast import describe_forecast
from crnpf.results.variables import column_variable

from ..store.reader import Store
from ..trials.steps import numbers_as_text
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

__all__ = ["RANKING", "as_posterior", "figure", "headline", "partial_note", "tables", "warnings"]

RANKING = Ranking("log_evidence", 1, "log evidence", "log Bayes factor over the best")


def evidence(store: Store) -> Estimate:
    """Return the log evidence (log marginal likelihood) of all the data, within two standard errors.

    Fits of separate series multiply, so their logarithms are summed. Runs on the same data each estimate the
    same evidence, so the estimates are averaged before the logarithm is taken. The standard error is then the
    larger of the one that the runs state and the one that their spread shows. If a series is
    missing, the evidence of all the data is unknown, and NaN.
    """
    if missing_series(store):
        return Estimate(math.nan, math.nan, math.nan)
    logs = store.data["log_evidence"].values
    error_of_sum = math.hypot(*store.data["log_evidence_error"].values)
    if is_per_series(store):
        value = logs.sum()
        error = error_of_sum
    else:
        value = np.logaddexp.reduce(logs) - math.log(logs.size)
        error_from_spread = logs.std(ddof=1) / math.sqrt(logs.size) if logs.size > 1 else 0.0
        error = max(error_of_sum / logs.size, error_from_spread)
    return Estimate(float(value), float(value - 2 * error), float(value + 2 * error))


def headline(store: Store) -> dict[str, Estimate]:
    """Return the log evidence, by which a sweep ranks its fits."""
    return {"log_evidence": evidence(store)}


def _mean_and_interval(draws: np.ndarray) -> Estimate:
    return Estimate(float(draws.mean()), *map(float, np.quantile(draws, [0.025, 0.975])))


def warnings(store: Store) -> list[str]:
    """Return the warnings that the runs stored, and one more if R-hat shows that pooled runs disagree."""
    found = stored_warnings(store)
    if is_per_series(store):
        return found
    disagreeing = [
        name for name in store.targets if r_hat(store.data["draws"].sel(target=name).values) > WORST_R_HAT
    ]
    if disagreeing:
        found.append(
            f"the independent runs disagree on {', '.join(disagreeing)}; raise experiment.ess, or look for "
            "several modes"
        )
    return found


def tables(stores: Sequence[Store]) -> list[Table]:
    """Tabulate the parameters' posteriors, the log evidence and any forecast."""
    rows = [[store.title, *row] for store in stores for row in _parameter_rows(store)]
    found = [
        Table(
            ["model", "series", "parameter", "mean and 95% interval", "sd", "effective draws", "R-hat"], rows
        ),
        Table(
            ["model", "runs", "log evidence"],
            [[store.title, store.data.sizes["trial"], evidence(store)] for store in stores],
            "evidence",
            digits=7,
        ),
    ]
    forecasts = [row for store in stores for row in _forecast_rows(store)]
    if forecasts:
        found.append(
            Table(["model", "series", "column", "time", "mean and 95% interval", "sd"], forecasts, "forecast")
        )
    return found + series_tables([(store.title, store.data) for store in stores])


def _draws(store: Store) -> dict[str, np.ndarray]:
    """Return each unknown parameter, and then each derived one, as (trial, draw)."""
    draws = dict(zip(store.targets, np.moveaxis(store.data["draws"].values, 1, 0), strict=True))
    return draws | derived_draws(store.model, draws)


def _parameter_rows(store: Store) -> Iterator[list[Cell]]:
    """Yield a table row for each series and parameter. A derived one has no stored diagnostics."""
    data, draws = store.data, _draws(store)
    if is_per_series(store):
        for row, label in enumerate(series_labels(store)):
            for column, (name, values) in enumerate(draws.items()):
                is_stored = column < len(store.targets)
                checks = (
                    float(data[key].values[row, column]) if is_stored else None for key in ("ess", "r_hat")
                )
                yield [label, name, *_estimate_and_sd(values[row]), *checks]
        return
    # The runs have equal weight, so the variances of their means, 1 / ess, are what add up.
    effective = data.sizes["trial"] ** 2 / (1 / data["ess"].values).sum(axis=0)
    pooled = dict(zip(store.targets, effective.tolist(), strict=True))
    for name, values in draws.items():
        yield [
            "all",
            name,
            *_estimate_and_sd(values),
            pooled.get(name),
            r_hat(values) if name in pooled else None,
        ]


def _estimate_and_sd(draws: np.ndarray) -> tuple[Cell, Cell]:
    return (_mean_and_interval(draws), float(draws.std())) if np.isfinite(draws).all() else (None, None)


def _predictions(data: xr.Dataset) -> xr.Dataset:
    """Rebuild the group `predictions` from runs that have the same rows. It is empty without a forecast."""
    if "forecast" not in data:
        return xr.Dataset()
    is_made = data["forecast_time"].notnull()
    if not is_made.any():
        return xr.Dataset()
    data = data.isel(trial=is_made.any("forecast_row").values, forecast_row=is_made.any("trial").values)
    rows = {"time": data["forecast_time"].values[0]}
    if data.sizes["label"] > 1:
        rows["series"] = data["label"].values[data["forecast_series"].values[0].astype(int)]
    columns = {
        column_variable(name): (("chain", "draw", "row"), data["forecast"].sel(column=name).values)
        for name in data["column"].values
    }
    return xr.Dataset(columns, {name: ("row", each) for name, each in rows.items()})


def _forecast_rows(store: Store) -> Iterator[list[Cell]]:
    """Yield a table row for each series, column and time of the store's forecast."""
    data = store.data
    fits = (
        [data.isel(trial=[each]) for each in range(data.sizes["trial"])] if is_per_series(store) else [data]
    )
    for runs in fits:
        for name, column in describe_forecast(_predictions(runs)).items():
            due = column.dropna("row")
            labels = due["series"].values.tolist() if "series" in due.coords else ["all"] * due.sizes["row"]
            figures = due.sel(statistic=["mean", "lower_95", "upper_95", "sd"]).values.T.tolist()
            for label, time, (*estimate, sd) in zip(labels, due["time"].values, figures, strict=True):
                yield [store.title, label, str(name), f"{time:.8g}", Estimate(*estimate), sd]


def figure(stores: Sequence[Store]) -> Figure:
    """Draw the pooled posterior as `crnpf.plot` does or, for separate fits, each series' intervals."""
    store = stores[0]
    if not is_per_series(store):
        return crnpf.plot(as_posterior(store))
    intervals = {
        name: np.array([_mean_and_interval(draws) for draws in store.data["draws"].sel(target=name).values])
        for name in store.targets
    }
    return across_series(store, intervals, "mean and 95% interval")


def as_posterior(store: Store) -> xr.DataTree:
    """Rebuild a DataTree like the result of `crnpf.infer` from a fit's store, with each run as a chain.

    Its observed data and predictive simulations are the subsample that was stored. Raises an InputError if
    the store holds no finished fit of all the series together.
    """
    data = store.data
    if store.kind != "fit" or is_per_series(store) or not data.sizes["trial"]:
        raise crnpf.InputError(
            f"the store {store.name} holds no finished `experiment=fit` of all the series together"
        )
    attrs = {
        "model": json.dumps(store.config["model"]),
        "log_evidence": evidence(store).value,
        "warnings": warnings(store),
    }
    if "data_digest" in data:
        attrs["data_digest"] = numbers_as_text(data["data_digest"].values[0])
    groups = {
        "/": xr.Dataset(attrs=attrs),
        "posterior": data["draws"].rename(trial="chain").to_dataset("target"),
    }
    groups |= data_groups(store, data, "posterior_predictive") | series_groups(data)
    if predictions := _predictions(data):
        groups["predictions"] = predictions
    return xr.DataTree.from_dict(groups)
