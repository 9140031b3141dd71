"""Posteriors at several times, with the true value."""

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
from .table import Cell, Table
from .trials import by_target, finished, panel_title, quantity

DASHES = (":", "--", "-.", (0, (5, 1)))


def headline(store: Store) -> dict[str, Estimate]:
    final = store.data.isel(target=0, time=-1)
    return {
        "l2": measures.l2_error(finished(final["mean"] - final["truth"])),
        "sd": measures.mean(finished(final["sd"])),
    }


def tables(stores: Sequence[Store]) -> list[Table]:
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


def curve(data: xr.Dataset, slot: int) -> tuple[np.ndarray, np.ndarray]:
    return finished(data["value"][0, slot]), finished(data["density"][0, slot])


def histogram(data: xr.Dataset, slot: int) -> tuple[np.ndarray, np.ndarray]:
    """The heights and the edges of the bars whose centres make the curve."""
    centres, heights = curve(data, slot)
    reach = np.diff(centres).min() / 2 if centres.size > 1 else 0.5
    return heights, np.append(centres - reach, centres[-1] + reach)


def finish_panel(ax: Axes, store: Store, target: str, data: xr.Dataset) -> None:
    is_parameter = store.is_parameter(target)
    ax.axvline(
        float(data["truth"][0, -1]),
        color="black",
        linewidth=1,
        label="true value" if is_parameter else "final truth",
    )
    ax.set(
        xlabel=quantity(store, target),
        ylabel="posterior density" if is_parameter else "probability",
        ylim=(0, None),
    )
    if not is_parameter:
        style.whole_ticks(ax.xaxis)
    style.legend_below(ax)


def figure(stores: Sequence[Store]) -> Figure:
    shown = by_target(stores)
    drawn, axes = style.panels([panel_title(store, target, stores) for store, target, _ in shown], height=3.4)
    for ax, (store, target, data) in zip(axes, shown, strict=False):
        times = data["time"].values
        for slot, time in enumerate(times):
            look: dict[str, Any] = {
                "color": style.colour(slot),
                "linestyle": "-" if time == times[-1] else DASHES[slot % len(DASHES)],
                "label": f"T = {time:g}",
            }
            if not store.is_parameter(target):
                ax.plot(*curve(data, slot), marker=".", **look)
            elif store.config["filter"]["method"] == "exact":
                ax.plot(*curve(data, slot), **look)
            else:
                ax.stairs(*histogram(data, slot), linewidth=1.2, **look)
        finish_panel(ax, store, target, data)
    return drawn
