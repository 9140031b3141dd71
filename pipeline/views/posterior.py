"""Report marginal posteriors at several times along one path, with the true value.

This is the report's view of `kinds.posterior`. The table and the figure show the first trial. The views
`posterior_check` and `cure` reuse its helpers to compare methods.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from crnpf import measures
from crnpf.measures import Estimate
from crnpf.plots import style

from ..store.reader import Store
from .summaries import axis_label, by_target, for_panels, panel_title, without_nan
from .table import Cell, Table

DASHES = (":", "--", "-.", (0, (5, 1)))


def headline(store: Store) -> dict[str, Estimate]:
    """Return the L2 error of the posterior mean and the mean posterior sd, for the first target at t_end."""
    final = store.data.isel(target=0, time=-1)
    return {
        "l2": measures.l2_error(without_nan(final["mean"] - final["truth"])),
        "sd": measures.mean(without_nan(final["sd"])),
    }


def tables(stores: Sequence[Store]) -> list[Table]:
    """Tabulate the truth and the posterior's summary, for each target and time."""
    rows: list[list[Cell]] = [
        [
            target,
            float(time),
            *(float(data[name][0].sel(time=time)) for name in ("truth", "mean", "sd", "distinct")),
        ]
        for _, target, data in by_target(stores)
        for time in data["time"].values
    ]
    return [Table(["target", "T", "truth", "posterior mean", "posterior sd", "distinct values"], rows)]


def curve(data: xr.Dataset, time_index: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the values and the densities of one target's posterior at one time, in the first trial."""
    return without_nan(data["value"][0, time_index]), without_nan(data["density"][0, time_index])


def histogram(data: xr.Dataset, time_index: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the heights and the edges of the bars whose centres are the values of `curve`."""
    centres, heights = curve(data, time_index)
    half_width = np.diff(centres).min() / 2 if centres.size > 1 else 0.5
    return heights, np.append(centres - half_width, centres[-1] + half_width)


def finish_panel(ax: Axes, store: Store, target: str, data: xr.Dataset) -> None:
    """Mark the true value at t_end on a panel of posteriors, and add its labels and legend."""
    is_parameter = not store.is_count(target)
    ax.axvline(
        float(data["truth"][0, -1]),
        color="black",
        linewidth=1,
        label="true value" if is_parameter else "final truth",
    )
    ax.set(
        xlabel=axis_label(store, target),
        ylabel="posterior density" if is_parameter else "probability",
        ylim=(0, None),
    )
    if not is_parameter:
        style.whole_ticks(ax.xaxis)
    style.legend_below(ax)


def figure(stores: Sequence[Store]) -> Figure:
    """Draw a panel for each target, with one posterior for each time."""
    shown = for_panels(stores)
    fig, axes = style.panels([panel_title(store, target, stores) for store, target, _ in shown], height=3.4)
    for ax, (store, target, data) in zip(axes, shown, strict=False):
        times = data["time"].values
        for time_index, time in enumerate(times):
            look: dict[str, Any] = {
                "color": style.colour(time_index),
                "linestyle": "-" if time == times[-1] else DASHES[time_index % len(DASHES)],
                "label": f"T = {time:g}",
            }
            if store.is_count(target):
                ax.plot(*curve(data, time_index), marker=".", **look)
            elif store.config["filter"]["method"] == "exact":
                ax.plot(*curve(data, time_index), **look)
            else:
                ax.stairs(*histogram(data, time_index), linewidth=1.2, **look)
        finish_panel(ax, store, target, data)
    return fig
