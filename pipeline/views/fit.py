"""A fit of the user's data: independent runs pooled, or the series side by side."""

import json
import math
from collections.abc import Iterator, Sequence

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

import crnpf
from crnpf.inference.diagnostics import WORST_R_HAT, r_hat
from crnpf.measures import Estimate
from crnpf.plots import style
from crnpf.results.forecast import describe_forecast
from crnpf.results.variables import GROUP, column_variable

from ..store.reader import Store
from ..trials.steps import numbers_as_text
from .table import Cell, Table

_MOST_LABELS = 40


def _per_series(store: Store) -> bool:
    return store.config["experiment"]["per_series"]


def _labels(store: Store) -> list[str]:
    return [store.config["data"]["labels"][trial] for trial in store.data["trial"].values]


def evidence(store: Store) -> Estimate:
    """Of the pooled runs, with the larger of the stated and the observed error; or of all series."""
    logs, errors = store.data["log_evidence"].values, store.data["log_evidence_error"].values
    value, error = logs.sum(), math.hypot(*errors)
    if not _per_series(store):
        observed = logs.std(ddof=1) / math.sqrt(logs.size) if logs.size > 1 else 0.0
        value, error = np.logaddexp.reduce(logs) - math.log(logs.size), max(error / logs.size, observed)
    return Estimate(*(float(value + sign * 2 * error) for sign in (0, -1, 1)))


def headline(store: Store) -> dict[str, Estimate]:
    return {"log_evidence": evidence(store)}


def _interval(draws: np.ndarray) -> Estimate:
    return Estimate(float(draws.mean()), *map(float, np.quantile(draws, [0.025, 0.975])))


def doubts(store: Store) -> list[str]:
    texts = [numbers_as_text(row).splitlines() for row in store.data["warnings"].values]
    if _per_series(store):
        return [
            f"series {label!r}: {text}"
            for label, lines in zip(_labels(store), texts, strict=True)
            for text in lines
        ]
    found = list(dict.fromkeys(text for lines in texts for text in lines))
    apart = [
        name for name in store.targets if r_hat(store.data["draws"].sel(target=name).values) > WORST_R_HAT
    ]
    if apart:
        found.append(
            f"the independent runs disagree on {', '.join(apart)}; raise experiment.ess, or look for "
            "several modes"
        )
    return found


def tables(stores: Sequence[Store]) -> list[Table]:
    rows: list[list[Cell]] = []
    for store in stores:
        data = store.data
        if _per_series(store):
            for row, label in enumerate(_labels(store)):
                for column, name in enumerate(store.targets):
                    figures = (float(data[key].values[row, column]) for key in ("sd", "ess", "r_hat"))
                    rows.append(
                        [store.title, label, name, _interval(data["draws"].values[row, column]), *figures]
                    )
        else:
            for column, name in enumerate(store.targets):
                draws, effective = data["draws"].values[:, column], data["ess"].values[:, column]
                pooled = float(effective.size**2 / (1 / effective).sum())
                rows.append(
                    [store.title, "all", name, _interval(draws), float(draws.std()), pooled, r_hat(draws)]
                )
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
    if forecasts := [row for store in stores for row in _forecast_rows(store)]:
        found.append(
            Table(["model", "series", "column", "time", "mean and 95% interval", "sd"], forecasts, "forecast")
        )
    return found


def _predictions(data: xr.Dataset) -> xr.Dataset:
    """Of these runs, which have the same rows. Empty if none made a forecast."""
    if "forecast" not in data or not (is_made := data["forecast_time"].notnull()).any():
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
    data = store.data
    for runs in (
        [data.isel(trial=[each]) for each in range(data.sizes["trial"])] if _per_series(store) else [data]
    ):
        for name, column in describe_forecast(_predictions(runs)).items():
            for row in column.dropna("row").T:
                mean, sd, low, high = row.sel(
                    statistic=["mean", "sd", "lower_95", "upper_95"]
                ).values.tolist()
                label = row["series"].item() if "series" in row.coords else "all"
                yield [
                    store.title,
                    label,
                    str(name),
                    f"{float(row['time']):.8g}",
                    Estimate(mean, low, high),
                    sd,
                ]


def figure(stores: Sequence[Store]) -> Figure:
    store = stores[0]
    return _across_series(store) if _per_series(store) else crnpf.plot(as_posterior(store))


def as_posterior(store: Store) -> xr.DataTree:
    """Each run is a chain."""
    data = store.data
    if store.kind != "fit" or _per_series(store) or not data.sizes["trial"]:
        raise crnpf.InputError(
            f"the store {store.name} holds no finished `experiment=fit` of all the series together"
        )
    attrs = {
        "model": json.dumps(store.config["model"]),
        "log_evidence": evidence(store).value,
        "warnings": doubts(store),
    }
    if "data_digest" in data:
        attrs["data_digest"] = numbers_as_text(data["data_digest"].values[0])
    groups = {
        "/": xr.Dataset(attrs=attrs),
        "posterior": data["draws"].rename(trial="chain").to_dataset("target"),
        "observed_data": xr.Dataset(),
    }
    if predictions := _predictions(data):
        groups["predictions"] = predictions
    if "seen" in data:
        rows = {"time": data["row_time"].values[0]} | (
            {"series": np.zeros(data.sizes["row"])} if store.config["data"]["series"] > 1 else {}
        )
        if "row_series" in data and "series" in rows:
            rows["series"] = data["label"].values[data["row_series"].values[0].astype(int)]
        if "row_facts" in data:
            rows |= zip(data["fact"].values, data["row_facts"].values[0], strict=True)
        if GROUP in rows:
            rows[GROUP] = data["group"].values[rows[GROUP].astype(int)]
        data = data.assign_coords(
            {name: ("row", values) for name, values in rows.items()}
            | {"column": [column_variable(name) for name in data["column"].values]}
        )
        groups["observed_data"] = data["seen"].isel(trial=0, drop=True).to_dataset("column")
        if not np.isnan(data["predicted"].values).all():
            groups["posterior_predictive"] = data["predicted"].to_dataset("column")
    return xr.DataTree.from_dict(groups)


def _across_series(store: Store) -> Figure:
    labels = _labels(store)
    drawn, axes = style.panels(
        store.targets, 3 if len(store.targets) % 3 == 0 else 2, 1.6 + 0.16 * min(len(labels), _MOST_LABELS)
    )
    for ax, name in zip(axes, store.targets, strict=False):
        mean, low, high = np.array(
            [_interval(draws) for draws in store.data["draws"].sel(target=name).values]
        ).T
        ax.hlines(np.arange(len(labels)), low, high, color=style.SKY, linewidth=1.5)
        ax.plot(mean, np.arange(len(labels)), "o", color=style.BLUE, markersize=3)
        ax.set(xlabel="mean and 95% interval", ylabel="series", ylim=(len(labels) - 0.5, -0.5))
        if len(labels) <= _MOST_LABELS:
            ax.set_yticks(np.arange(len(labels)), [style.short(label, 14) for label in labels])
    return drawn
