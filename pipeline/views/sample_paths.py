"""Report simulated paths: a figure of the first trial, and mean counts over all the trials.

This is the report's view of `kinds.sample_paths`.
"""

from collections.abc import Sequence

from matplotlib.figure import Figure

from crnpf import measures
from crnpf.measures import Estimate
from crnpf.plots import style
from crnpf.plots.paths import draw_counts

from ..store.reader import Store
from .summaries import by_target
from .table import Cell, Table


def headline(store: Store) -> dict[str, Estimate]:
    """Return the mean count of the first target at t_end."""
    return {"final_count": measures.mean(store.data["count"].isel(target=0, time=-1))}


def tables(stores: Sequence[Store]) -> list[Table]:
    """Tabulate each target's time average and its final count, as means over the trials."""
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


def figure(stores: Sequence[Store]) -> Figure:
    """Draw the first path of each store in a panel of its own."""
    fig, axes = style.panels([store.title for store in stores], 1 if len(stores) == 1 else 2)
    for ax, store in zip(axes, stores, strict=False):
        draw_counts(ax, store.data["time"].values, store.data["count"].values[0], store.targets)
        style.legend_below(ax)
    return fig
