"""The first trial's path."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from crnpf import measures
from crnpf.measures import Estimate

from ..store.reader import Store
from . import style
from .table import Cell, Table
from .trials import by_target


def headline(store: Store) -> dict[str, Estimate]:
    return {"final_count": measures.mean(store.data["count"].isel(target=0, time=-1))}


def tables(stores: Sequence[Store]) -> list[Table]:
    rows: list[list[Cell]] = [
        [
            store.title,
            target,
            measures.mean(data["count"].mean("time")),
            measures.mean(data["count"].isel(time=-1)),
        ]
        for store, target, data in by_target(stores)
    ]
    return [Table(["problem", "species", "mean over time", "final count"], rows)]


def draw_counts(ax: Axes, times: np.ndarray, counts: np.ndarray, species: Sequence[str]) -> None:
    """As many species as there are colours."""
    for name, column, colour in zip(species, counts.T, style.COLOURS, strict=False):
        ax.step(
            times,
            column,
            where="post",
            color=colour,
            linewidth=0.7,
            label=f"count of {name}",
            rasterized=times.size > 20_000,
        )
    shown = len(style.COLOURS)
    ax.set(
        xlabel="time",
        ylabel="count" if len(species) <= shown else f"count (first {shown} of {len(species)} species)",
    )
    ax.margins(x=0)
    style.whole_ticks(ax.yaxis)
    style.legend_below(ax)


def figure(stores: Sequence[Store]) -> Figure:
    drawn, axes = style.panels([store.title for store in stores], 1 if len(stores) == 1 else 2)
    for ax, store in zip(axes, stores, strict=False):
        draw_counts(ax, store.data["time"].values, store.data["count"].values[0], store.targets)
    return drawn
