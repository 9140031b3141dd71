"""Report the distribution of an earlier state, for each length T of the observed path.

This is the report's view of `kinds.past_state`. The table and the figure show the first trial. The curve for
T equal to the past time is the filtering distribution, and later ones are smoothing distributions.
"""

from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure

from crnpf import measures
from crnpf.measures import Estimate
from crnpf.plots import style

from ..store.reader import Store
from .summaries import by_target, for_panels, without_nan
from .table import Cell, Table

_MIN_VISIBLE_PROBABILITY = 1e-3  # relative to the largest; the tails below it are left out of the figure


def headline(store: Store) -> dict[str, Estimate]:
    """Return the L2 error for the first target and the first past time, given the whole path."""
    final = store.data.isel(target=0, time=-1, past=0)
    return {"l2": measures.l2_error(without_nan(final["mean"] - final["truth"]))}


def _times_shown(store: Store, past: float) -> list[float]:
    """Return the times T to show for a past time: itself, and later ones that are not only past times."""
    asked = store.config["experiment"]["times"]
    pasts = store.data["past"].values
    later = (time for time in store.data["time"].values if time > past)
    return [
        past,
        *(time for time in later if time in asked or time not in pasts or time == store.config["t_end"]),
    ]


def tables(stores: Sequence[Store]) -> list[Table]:
    """Tabulate the true count and its estimate, for each target, past time and T."""
    rows: list[list[Cell]] = [
        [
            target,
            float(past),
            float(time),
            *(float(data.sel(past=past, time=time)[name][0]) for name in ("truth", "mean", "sd")),
        ]
        for store, target, data in by_target(stores)
        for past in data["past"].values
        for time in _times_shown(store, past)
    ]
    return [Table(["species", "past time", "T", "truth", "mean", "sd"], rows)]


def figure(stores: Sequence[Store]) -> Figure:
    """Draw a panel for each target and past time, with one distribution for each T."""
    shown = [(*each, past) for each in for_panels(stores) for past in each[2]["past"].values]
    fig, axes = style.panels([f"{target} at time {past:g}" for _, target, _, past in shown], height=3.4)
    for ax, (store, target, data, past) in zip(axes, shown, strict=False):
        first = data.isel(trial=0).sel(past=past)
        times = _times_shown(store, past)
        pmfs = first["pmf"].sel(time=times).values
        likely = np.flatnonzero((pmfs > _MIN_VISIBLE_PROBABILITY * np.nanmax(pmfs)).any(axis=0))
        visible = slice(likely[0], likely[-1] + 1)
        for index, (time, pmf) in enumerate(zip(times, pmfs, strict=True)):
            marker = style.MARKERS[index % len(style.MARKERS)]
            ax.plot(
                first["count"].values[visible],
                pmf[visible],
                marker=marker,
                markersize=3,
                color=style.colour(index),
                label=f"T = {time:g}",
            )
        ax.axvline(float(first["truth"]), color="black", linewidth=1, label="truth")
        ax.set(xlabel=f"count of {target} at time {past:g}", ylabel="probability", ylim=(0, None))
        style.whole_ticks(ax.xaxis)
        style.legend_below(ax, 4)
    return fig
