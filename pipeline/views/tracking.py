"""The estimate and its band over the true path."""

from collections.abc import Sequence

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from crnpf import measures
from crnpf.measures import Estimate
from crnpf.plots import style

from ..store.reader import Store
from .table import Cell, Table
from .trials import by_target, finished, quantity


def _scores(data: xr.Dataset) -> dict[str, Estimate]:
    """Averages over each path's times, then over the trials."""
    errors, inside = [], []
    for row in range(data.sizes["trial"]):
        trial = {name: finished(values[row]) for name, values in data.items()}
        truth = trial["truth"][np.searchsorted(trial["event_time"], trial["time"], side="right") - 1]
        errors.append(np.sqrt(np.mean((trial["mean"] - truth) ** 2)))
        inside.append(np.mean((trial["lower"] <= truth) & (truth <= trial["upper"])))
    return {"l2": measures.l2_error(errors), "coverage": measures.mean(inside)}


def headline(store: Store) -> dict[str, Estimate]:
    return _scores(store.data.isel(target=0))


def tables(stores: Sequence[Store]) -> list[Table]:
    rows: list[list[Cell]] = [
        [store.labels["model"], target, *_scores(data).values()] for store, target, data in by_target(stores)
    ]
    return [
        Table(
            ["model", "target", "L2 error along the path", "share of times with the truth in the band"], rows
        )
    ]


def _seen(store: Store) -> list[str]:
    return [*store.config["model"]["observed"], *store.config["model"].get("readings", ())]


def figure(stores: Sequence[Store]) -> Figure:
    shown = by_target(stores)
    drawn, axes = style.panels(
        [
            f"{store.labels['model']}: {target} given {', '.join(_seen(store)[:4])}"
            for store, target, _ in shown
        ],
        1 if len(shown) == 1 else 2,
    )
    for ax, (store, target, data) in zip(axes, shown, strict=False):
        first = {name: finished(values[0]) for name, values in data.items()}
        style.band(ax, first["time"], first["mean"], first["lower"], first["upper"])
        busy = first["truth"].size
        width = 0.4 if busy > 2000 else 0.9
        ax.step(
            first["event_time"],
            first["truth"],
            where="post",
            color=style.VERMILION,
            linewidth=width,
            label="truth",
            rasterized=busy > 20_000,
        )
        ax.set_ylabel(quantity(store, target))
        if not store.is_parameter(target):
            style.whole_ticks(ax.yaxis)
        style.legend_below(ax)
    return drawn
