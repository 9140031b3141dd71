"""Report how well the filter tracks a hidden path.

This is the report's view of `kinds.tracking`. The figure shows the first trial: the filter's mean and its
central 68% band, over the true path. The table gives the root mean square error and the band's coverage.
"""

from collections.abc import Sequence

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from crnpf import measures
from crnpf.measures import Estimate
from crnpf.model.subscripts import by_stem
from crnpf.plots import style

from ..store.reader import Store
from .summaries import axis_label, by_target, for_panels, without_nan
from .table import Cell, Table

_THIN_LINE_EVENTS = 2000  # a true path with more events is drawn thinner, so that the band shows through
_RASTER_EVENTS = 20_000  # one with more than this is rasterized, to keep the PDF small


def _path_errors(data: xr.Dataset) -> dict[str, Estimate]:
    """Return one target's L2 error and coverage, averaged over each path's times and then over the trials."""
    errors, inside = [], []
    for row in range(data.sizes["trial"]):
        trial = {name: without_nan(values[row]) for name, values in data.items()}
        truth = trial["truth"][np.searchsorted(trial["event_time"], trial["time"], side="right") - 1]
        errors.append(np.sqrt(np.mean((trial["mean"] - truth) ** 2)))
        inside.append(np.mean((trial["lower"] <= truth) & (truth <= trial["upper"])))
    return {"l2": measures.l2_error(errors), "coverage": measures.mean(inside)}


def headline(store: Store) -> dict[str, Estimate]:
    """Return the L2 error and the coverage of the band, for the first target."""
    return _path_errors(store.data.isel(target=0))


def tables(stores: Sequence[Store]) -> list[Table]:
    """Tabulate the L2 error and the coverage of the band, for each target."""
    rows: list[list[Cell]] = [
        [store.labels["model"], target, *_path_errors(data).values()]
        for store, target, data in by_target(stores)
    ]
    return [
        Table(
            ["model", "target", "L2 error along the path", "share of times with the truth in the band"], rows
        )
    ]


def _observed_names(store: Store) -> list[str]:
    return list(by_stem([*store.model.observed, *store.model.readings]))


def figure(stores: Sequence[Store]) -> Figure:
    """Draw a panel for each target, with the estimate and the true path of the first trial."""
    shown = for_panels(stores)
    fig, axes = style.panels(
        [
            f"{store.labels['model']}: {target} given {', '.join(_observed_names(store)[:4])}"
            for store, target, _ in shown
        ],
        1 if len(shown) == 1 else 2,
    )
    for ax, (store, target, data) in zip(axes, shown, strict=False):
        first = {name: without_nan(values[0]) for name, values in data.items()}
        style.band(ax, first["time"], first["mean"], first["lower"], first["upper"])
        events = first["truth"].size
        width = 0.4 if events > _THIN_LINE_EVENTS else 0.9
        ax.step(
            first["event_time"],
            first["truth"],
            where="post",
            color=style.VERMILION,
            linewidth=width,
            label="truth",
            rasterized=events > _RASTER_EVENTS,
        )
        ax.set_ylabel(axis_label(store, target))
        if store.is_count(target):
            style.whole_ticks(ax.yaxis)
        style.legend_below(ax)
    return fig
