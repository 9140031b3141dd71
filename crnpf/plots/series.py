"""Draw a value and its interval for each series: a forest plot, or a caterpillar plot if they are many.

The figures of `infer` and `maximize` show each random effect so, and the report shows separate fits so.
"""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from . import style

_MAX_EFFECTS = 4  # panels
_MAX_NAMED_IN_A_PANEL = 12


def draw_by_series(ax: Axes, labels: Sequence[str], intervals: np.ndarray, max_named: int) -> None:
    """Draw `intervals`, which have a centre and two ends for each series.

    More than `max_named` series are not named, but ranked by their centres.
    """
    are_named, places = len(labels) <= max_named, np.arange(len(labels))
    centre, low, high = (intervals if are_named else intervals[np.argsort(intervals[:, 0])]).T
    # A missing end is not drawn.
    ax.hlines(
        places,
        np.fmin(low, centre),
        np.fmax(high, centre),
        color=style.SKY,
        linewidth=1.5 if are_named else 0.5,
    )
    ax.plot(centre, places, "o", color=style.BLUE, markersize=3 if are_named else 1.5)
    ax.set(ylabel="series" if are_named else "series, by rank", ylim=(len(labels) - 0.5, -0.5))
    if style.suits_a_log_scale(np.fmin.reduce(intervals, None), np.fmax.reduce(intervals, None)):
        style.log_scale(ax, "x", subdivided=False)
    if are_named:
        ax.set_yticks(places, [style.short(label, 14) for label in labels])


def effect_panels(tree: xr.DataTree) -> list[Callable[[Axes], None]]:
    """Return a panel for each of the first few random effects of a fit's result."""
    if "series_summary" not in tree.children:
        return []
    summary = tree["series_summary"].to_dataset()
    return [
        partial(_draw_effect, summary.sel(parameter=name))
        for name in summary["parameter"].values[:_MAX_EFFECTS]
    ]


def _draw_effect(summary: xr.Dataset, ax: Axes) -> None:
    intervals = np.column_stack([summary[key].values for key in ("mean", "lower_95", "upper_95")])
    draw_by_series(ax, summary["series"].values.tolist(), intervals, _MAX_NAMED_IN_A_PANEL)
    ax.set(xlabel=style.short(summary["parameter"].item()), title="Own values: means and 95% intervals")
