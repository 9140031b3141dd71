"""Exact posteriors beside the particles' on the same paths."""

from collections.abc import Sequence

from matplotlib.figure import Figure

from crnpf.plots import style

from ..store.reader import Store
from .posterior import curve, finish_panel, headline, histogram
from .table import Cell, Table
from .trials import by_target, panel_title, partner

__all__ = ["figure", "headline", "tables"]


def tables(stores: Sequence[Store], beside: Sequence[Store]) -> list[Table]:
    rows: list[list[Cell]] = []
    for store, target, exact in by_target(stores):
        other = partner(store, beside)
        for slot, time in enumerate(exact["time"].values):
            row: list[Cell] = [
                target,
                float(time),
                float(exact["mean"][0, slot]),
                float(exact["sd"][0, slot]),
            ]
            if other:
                particles = other.data.sel(target=target)
                row += [
                    *(float(particles[name][0, slot]) for name in ("mean", "sd", "distinct")),
                    other.config["particles"],
                ]
            rows.append(row if other else [*row, None, None, None, None])
    header = [
        "target",
        "T",
        "exact mean",
        "exact sd",
        "particles' mean",
        "particles' sd",
        "distinct values",
        "particles",
    ]
    return [Table(header, rows)]


def figure(stores: Sequence[Store], beside: Sequence[Store]) -> Figure:
    shown = by_target(stores)
    drawn, axes = style.panels([panel_title(store, target, stores) for store, target, _ in shown], height=3.4)
    for ax, (store, target, exact) in zip(axes, shown, strict=False):
        other = partner(store, beside)
        for slot, time in enumerate(exact["time"].values):
            ax.plot(*curve(exact, slot), color=style.colour(slot), label=f"T = {time:g}")
            if other and slot:
                bars = histogram(other.data.sel(target=target), slot)
                ax.stairs(*bars, fill=True, color=style.colour(slot), alpha=0.25)
        if other:
            ax.fill_between([], [], color=style.GREY, alpha=0.25, linewidth=0, label="particles")
        finish_panel(ax, store, target, exact)
    return drawn
