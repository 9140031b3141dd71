"""The law of an earlier state, for each length of the observed path."""

from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure

from crnpf import measures
from crnpf.measures import Estimate
from crnpf.plots import style

from ..store.reader import Store
from .table import Cell, Table
from .trials import by_target, finished


def headline(store: Store) -> dict[str, Estimate]:
    final = store.data.isel(target=0, time=-1, past=0)
    return {"l2": measures.l2_error(finished(final["mean"] - final["truth"]))}


def _times(store: Store, past: float) -> list[float]:
    """The past time itself, and the later times that are not just other past times."""
    asked, pasts = store.config["experiment"]["times"], store.data["past"].values
    later = (time for time in store.data["time"].values if time > past)
    return [
        past,
        *(time for time in later if time in asked or time not in pasts or time == store.config["t_end"]),
    ]


def tables(stores: Sequence[Store]) -> list[Table]:
    rows: list[list[Cell]] = [
        [
            target,
            float(past),
            float(time),
            *(float(data.sel(past=past, time=time)[name][0]) for name in ("truth", "mean", "sd")),
        ]
        for store, target, data in by_target(stores)
        for past in data["past"].values
        for time in _times(store, past)
    ]
    return [Table(["species", "past time", "T", "truth", "mean", "sd"], rows)]


def figure(stores: Sequence[Store]) -> Figure:
    shown = [(*each, past) for each in by_target(stores) for past in each[2]["past"].values]
    drawn, axes = style.panels([f"{target} at time {past:g}" for _, target, _, past in shown], height=3.4)
    for ax, (store, target, data, past) in zip(axes, shown, strict=False):
        first, times = data.isel(trial=0).sel(past=past), _times(store, past)
        laws = first["pmf"].sel(time=times).values
        seen = np.flatnonzero((laws > 1e-3 * np.nanmax(laws)).any(axis=0))
        visible = slice(seen[0], seen[-1] + 1)
        for index, (time, law) in enumerate(zip(times, laws, strict=True)):
            marker = style.MARKERS[index % len(style.MARKERS)]
            ax.plot(
                first["count"].values[visible],
                law[visible],
                marker=marker,
                markersize=3,
                color=style.colour(index),
                label=f"T = {time:g}",
            )
        ax.axvline(float(first["truth"]), color="black", linewidth=1, label="truth")
        ax.set(xlabel=f"count of {target} at time {past:g}", ylabel="probability", ylim=(0, None))
        style.whole_ticks(ax.xaxis)
        style.legend_below(ax, 4)
    return drawn
