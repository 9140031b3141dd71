"""What the views `fit` and `maximize` share: the series of a store, its warnings, and its copy of the data.

`trials/user_data.py` wrote them.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from crnpf.measures import Estimate
from crnpf.plots import style
from crnpf.plots.series import draw_by_series
from crnpf.results.series import SERIES_SUMMARY
from crnpf.results.variables import GROUP, column_variable

from ..store.reader import Store
from ..trials.steps import numbers_as_text
from .table import Cell, Table

_MAX_LABELS = 40  # series that are named on an axis; more would overlap


class Ranking(NamedTuple):
    """How a sweep ranks fits: by this headline `measure`, times this `sign`, from the highest down."""

    measure: str
    sign: int
    title: str
    title_of_difference: str  # from the best fit's measure


def is_per_series(store: Store) -> bool:
    return store.config["experiment"]["per_series"]


def series_labels(store: Store) -> list[str]:
    return [store.config["data"]["labels"][trial] for trial in store.data["trial"].values]


def missing_series(store: Store) -> int:
    """Return how many series lack a fit of their own, as it failed or is still to come; 0 for a joint fit."""
    return store.config["trials"] - store.data.sizes["trial"] if is_per_series(store) else 0


def partial_note(store: Store) -> str:
    """Say how many series have been fitted, if each is worth showing though others are missing; else ""."""
    done = store.data.sizes["trial"]
    return f"partial: {done:,} of {store.config['trials']:,} series" if done and missing_series(store) else ""


def stored_warnings(store: Store) -> list[str]:
    """Return each warning that the runs stored, with its series if each has a fit of its own."""
    texts = [numbers_as_text(row).splitlines() for row in store.data["warnings"].values]
    if not is_per_series(store):
        return list(dict.fromkeys(text for lines in texts for text in lines))
    labelled = zip(series_labels(store), texts, strict=True)
    return [f"series {label!r}: {text}" for label, lines in labelled for text in lines]


def data_groups(store: Store, runs: xr.Dataset, simulations: str) -> dict[str, xr.Dataset]:
    """Rebuild the group `observed_data`, and that of the `simulations`, from these `runs` of the store."""
    if "seen" not in runs:
        return {"observed_data": xr.Dataset()}
    runs = runs.assign_coords(
        {name: ("row", values) for name, values in _row_coordinates(store).items()}
        | {"column": [column_variable(name) for name in runs["column"].values]}
    )
    groups = {"observed_data": runs["seen"].isel(trial=0, drop=True).to_dataset("column")}
    if not np.isnan(runs["predicted"].values).all():
        groups[simulations] = runs["predicted"].to_dataset("column")
    return groups


def series_groups(runs: xr.Dataset) -> dict[str, xr.Dataset]:
    """Rebuild the group `series_summary`, if there is one, as the mean over these `runs` of a store."""
    if "series_mean" not in runs or runs["series_mean"].isnull().all():
        return {}
    summary = xr.Dataset({key: runs[f"series_{key}"].mean("trial") for key in SERIES_SUMMARY})
    return {"series_summary": summary.rename(effect="parameter", label="series")}


def series_tables(runs_by_title: Sequence[tuple[str, xr.Dataset]]) -> list[Table]:
    """Tabulate each series' own values of the random effects, from the runs of each store that has any."""
    rows: list[list[Cell]] = []
    for title, runs in runs_by_title:
        for summary in series_groups(runs).values():
            table = summary[["mean", "lower_95", "upper_95", "sd"]].to_dataframe(["parameter", "series"])
            rows += [
                [title, label, name, Estimate(*ends), sd] for (name, label), *ends, sd in table.itertuples()
            ]
    header = ["model", "series", "random effect", "mean and 95% interval", "sd"]
    return [Table(header, rows, "series")] if rows else []


def _row_coordinates(store: Store) -> dict[str, np.ndarray]:
    """Decode the time, the series and any further coordinates of the stored rows of the data."""
    data = store.data
    rows = {"time": data["row_time"].values[0]}
    if store.config["data"]["series"] > 1:
        if "row_series" in data:
            rows["series"] = data["label"].values[data["row_series"].values[0].astype(int)]
        else:  # the labels are stored only with a forecast, but the plot must know that there are several
            rows["series"] = np.zeros(data.sizes["row"])
    if "row_facts" in data:
        rows |= zip(data["fact"].values, data["row_facts"].values[0], strict=True)
    if GROUP in rows:
        rows[GROUP] = data["group"].values[rows[GROUP].astype(int)]
    return rows


def across_series(store: Store, intervals: Mapping[str, np.ndarray], meaning: str) -> Figure:
    """Draw a forest plot for each parameter. Its `intervals` have a centre and two ends for each series."""
    labels = series_labels(store)
    columns = 3 if len(intervals) % 3 == 0 else 2
    height = 1.6 + 0.16 * min(len(labels), _MAX_LABELS)  # inches: the margins, and a line for each label
    fig, axes = style.panels(list(intervals), columns, height)
    for ax, by_series in zip(axes, intervals.values(), strict=False):
        draw_by_series(ax, labels, by_series, _MAX_LABELS)
        ax.set_xlabel(meaning)
    if note := partial_note(store):
        fig.suptitle(note.capitalize(), color=style.VERMILION, fontsize=9)
    return fig
