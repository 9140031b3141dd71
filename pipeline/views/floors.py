"""Compare the errors of two particle filters with the error that no filter can avoid.

That error, the *floor*, is the L2 error of the exact filter: the square root of E[Var(X | Y)] for a hidden X
and observations Y. A particle filter's *own error* is its root mean square distance from the exact filter's
mean, and

    L2 error^2 = floor^2 + own error^2.

`stores` are of the kind `point_error`, run with `experiment.floor`. Those in `beside` are of the kind
`resampling_table`, on the same paths. The preset floors selects this view with `page.view`.
"""

from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure

from crnpf import measures
from crnpf.plots import style

from ..store.reader import Store
from .point_error import calibration, coverage, headline
from .summaries import matching_store, point_errors, without_nan
from .table import Cell, Table

__all__ = ["figure", "headline", "tables"]


def tables(stores: Sequence[Store], beside: Sequence[Store]) -> list[Table]:
    """Tabulate the floor and both filters' errors for each problem, and the coverage of the intervals."""
    rows: list[list[Cell]] = []
    for store in stores:
        ours = headline(store)
        theirs: list[Cell] = [None, None]
        other = matching_store(store, beside)
        if other:
            first_rule = other.data.isel(target=0, rule=0)
            distance = first_rule["estimate"] - store.data["exact_mean"].isel(target=0, time=-1)
            theirs = [point_errors(first_rule)["l2"], measures.l2_error(without_nan(distance))]
        collapsed = int(store.data["collapsed"].sum())
        rows.append(
            [store.title, ours["floor"], theirs[0], ours["l2"], theirs[1], ours["own_error"], collapsed]
        )
    name = beside[0].labels["filter"] if beside else "paper"
    header = ["problem", "floor", f"L2, {name}", "L2, default", f"own error, {name}", "own error, default"]
    return [Table([*header, "collapsed"], rows), calibration(stores)]


def figure(stores: Sequence[Store], beside: Sequence[Store]) -> Figure:
    """Draw how often each problem's intervals contained the truth, and how often they should."""
    levels = stores[0].data["level"].values
    fig, axes = style.panels([f"{level:.0%} intervals" for level in levels], height=3.6)
    positions = np.arange(len(stores))
    for ax, level in zip(axes, levels, strict=True):
        held, expected = zip(*(coverage(store.data.isel(target=0), level) for store in stores), strict=True)
        style.error_bars(ax, positions, held, 0, linestyle="none", label="measured, 95% interval")
        ax.plot(
            positions,
            expected,
            "_",
            color=style.VERMILION,
            markersize=18,
            markeredgewidth=1.5,
            label="exact filter",
        )
        ax.axhline(level, color=style.GREY, linestyle=":", linewidth=0.9, label="nominal")
        ax.set_xticks(positions, [f"{store.labels['model']}\n{store.targets[0]}" for store in stores])
        ax.set(ylabel="share that holds the truth", xlim=(-0.6, len(stores) - 0.4))
        style.legend_below(ax, 2)
    return fig
