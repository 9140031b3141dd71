"""Compare exact posteriors with those of the particle filter, on the same paths.

All the stores are of the kind `posterior`: those in `stores` used filter=exact, and those in `beside` used
particles. The comparison shows how far resampling has depleted the distinct values of a parameter. The
presets exact05, exact07 and exact09 select this view with `page.view`.
"""

from collections.abc import Sequence

from matplotlib.figure import Figure

from crnpf.plots import style

from ..store.reader import Store
from .posterior import curve, finish_panel, headline, histogram
from .summaries import by_target, for_panels, matching_store, panel_title
from .table import Cell, Table

__all__ = ["figure", "headline", "tables"]


def tables(stores: Sequence[Store], beside: Sequence[Store]) -> list[Table]:
    """Tabulate both methods' means and standard deviations, for each target and time."""
    rows: list[list[Cell]] = []
    for store, target, exact in by_target(stores):
        other = matching_store(store, beside)
        for time_index, time in enumerate(exact["time"].values):
            row: list[Cell] = [
                target,
                float(time),
                float(exact["mean"][0, time_index]),
                float(exact["sd"][0, time_index]),
            ]
            if other:
                particles = other.data.sel(target=target)
                row += [
                    *(float(particles[name][0, time_index]) for name in ("mean", "sd", "distinct")),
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
    """Draw the exact posteriors as lines over the particles' histograms, leaving out the first histogram."""
    shown = for_panels(stores)
    fig, axes = style.panels([panel_title(store, target, stores) for store, target, _ in shown], height=3.4)
    for ax, (store, target, exact) in zip(axes, shown, strict=False):
        other = matching_store(store, beside)
        for time_index, time in enumerate(exact["time"].values):
            ax.plot(*curve(exact, time_index), color=style.colour(time_index), label=f"T = {time:g}")
            if other and time_index:
                bars = histogram(other.data.sel(target=target), time_index)
                ax.stairs(*bars, fill=True, color=style.colour(time_index), alpha=0.25)
        if other:
            ax.fill_between([], [], color=style.GREY, alpha=0.25, linewidth=0, label="particles")
        finish_panel(ax, store, target, exact)
    return fig
