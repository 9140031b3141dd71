"""Draw a posterior predictive check of snapshots (cross-sectional data), as histograms.

There is one histogram for each reading and each condition, where a condition is a combination of group, time
and initial inputs. The observed histogram is drawn under the one from data simulated from the posterior. For
a bin with fitted probability p, the band around that is

    p +- 2 sqrt(p (1 - p) (1 / n + 1 / m)),

which covers the sampling error of the n individuals and of the m effective simulated ones. A range, or
censored observation, is never split between bins. `posteriors` calls `histogram_panels` and `draw_histogram`.
"""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from ..base.weights import effective_sample_size
from ..model.censoring import Range, counts_in
from ..model.model import Model
from ..results.variables import GROUP, INDIVIDUALS, input_coordinate, range_coordinates
from . import style

_MIN_BINS = 8  # fewer would show no shape; a condition also needs this many individuals, on average
_MAX_BINS = 50  # more could not be told apart in a panel
_QUANTILES_SHOWN = (0.005, 0.995)  # of the fitted distribution, which the x axis must cover
_BAND_STANDARD_ERRORS = 2.0  # on each side, so that about 95% of the bars lie in the band


class Panel(NamedTuple):
    """One histogram: the name of a reading, and the indices of the data's rows under one condition."""

    title: str
    column: str
    rows: np.ndarray


def histogram_panels(model: Model, observed: xr.Dataset) -> list[Panel]:
    """Return the histograms to draw for the group `observed_data` of a posterior.

    The list is empty unless all rows are snapshots, and enough individuals share each condition.
    """
    if INDIVIDUALS not in observed.coords or not observed[INDIVIDUALS].all():
        return []
    # What can tell conditions apart, each under the words that introduce its value in a title.
    factors = {"": observed[GROUP].values, "time ": observed["time"].values}
    factors |= {f"{name} = ": observed[input_coordinate(name)].values for name in model.starting_inputs}
    factors = {name: values for name, values in factors.items() if len(set(values)) > 1}
    conditions: dict[tuple[Any, ...], list[int]] = {}
    for row in range(observed.sizes["row"]):
        conditions.setdefault(tuple(values[row] for values in factors.values()), []).append(row)
    if len(conditions) * _MIN_BINS > observed[INDIVIDUALS].sum():
        return []
    return list(_panels(observed, list(factors), conditions))


def _panels(
    observed: xr.Dataset, names: list[str], conditions: dict[tuple[Any, ...], list[int]]
) -> Iterator[Panel]:
    for column in map(str, observed.data_vars):
        taken = ~np.isnan(_as_ranges(observed, column).low)
        for condition, rows in conditions.items():
            parts = zip(names, condition, strict=True)
            title = ", ".join(
                f"{name}{value:.4g}" if name else style.short(value, 16) for name, value in parts
            )
            if taken[rows].any():
                yield Panel(title, column, np.array(rows)[taken[rows]])


def _as_ranges(observed: xr.Dataset, column: str) -> Range:
    """Return a column's cells as one `Range` of arrays, in which a plain value has equal ends."""
    values = observed[column].values
    if range_coordinates(column)[0] not in observed.coords:
        return Range(values, values, np.zeros(values.size))
    low, high, strict = (observed[name].values for name in range_coordinates(column))
    return Range(np.fmin(low, values), np.fmax(high, values), np.nan_to_num(strict))


def draw_histogram(ax: Axes, panel: Panel, observed: xr.Dataset, predicted: xr.Dataset | None) -> None:
    """Draw one histogram of the data, with the fitted distribution if there are `predicted` simulations."""
    low, high, strict = (part[panel.rows] for part in _as_ranges(observed, panel.column))
    copies = observed[INDIVIDUALS].values[panel.rows].astype(float)
    simulated = np.zeros((0, copies.size))
    if predicted is not None:
        simulated = predicted[panel.column].values[..., panel.rows].reshape(-1, copies.size)
    # A row's own inputs may affect its reading, so weight its simulations by its number of individuals.
    weights = np.broadcast_to(copies, simulated.shape)[~np.isnan(simulated)]
    simulated = simulated[~np.isnan(simulated)]
    numbers = np.concatenate([simulated, low[low == high]])
    is_whole = not (numbers % 1).any() and numbers.min(initial=0) >= 0
    if is_whole:
        first, last = counts_in(Range(low, high, strict))
        low, high = first - 0.5, last + 0.5
    edges = _bin_edges(low, high, simulated, is_whole)
    widths, inner = np.diff(edges), edges[1:-1]
    middles = (np.maximum(low, edges[0]) + np.minimum(high, edges[-1])) / 2
    shares = np.bincount(np.searchsorted(inner, middles), copies, widths.size) / copies.sum()
    ax.stairs(shares / widths, edges, fill=True, color=style.VERMILION, alpha=0.45, label="data")
    if simulated.size:
        # A simulation beyond the axis counts in an outermost bin only if that bin is open-ended.
        is_shown = ((simulated >= edges[0]) | np.isinf(low).any()) & (
            (simulated <= edges[-1]) | np.isinf(high).any()
        )
        fitted = (
            np.bincount(np.searchsorted(inner, simulated), weights * is_shown, widths.size) / weights.sum()
        )
        draws = effective_sample_size(weights)
        half_width = _BAND_STANDARD_ERRORS * np.sqrt(fitted * (1 - fitted) * (1 / copies.sum() + 1 / draws))
        lowest, highest = np.maximum(fitted - half_width, 0) / widths, (fitted + half_width) / widths
        look: dict[str, Any] = {"color": style.SKY, "alpha": 0.5, "label": "its sampling range"}
        ax.stairs(
            fitted / widths, edges, baseline=None, color=style.BLUE, zorder=3, label="fitted distribution"
        )
        ax.stairs(highest, edges, baseline=lowest, fill=True, **look)
    ax.set(xlabel=panel.column, xlim=edges[[0, -1]], ylim=(0, None))
    ax.set_title(", ".join(filter(None, [panel.title, f"n = {copies.sum():,.0f}"])), fontsize=8)
    if is_whole:
        style.whole_ticks(ax.xaxis)


def _bin_edges(low: np.ndarray, high: np.ndarray, simulated: np.ndarray, is_whole: bool) -> np.ndarray:
    """Return bin edges that are evenly spaced, except that none falls inside a cell's range.

    A range with an infinite end gets an outermost bin. For whole numbers, the edges lie between integers.
    Otherwise the number of bins follows Rice's rule, 2 n^(1/3).
    """
    ends = np.concatenate(
        [low, high, np.quantile(simulated, _QUANTILES_SHOWN, method="nearest") if simulated.size else []]
    )
    ends = ends[np.isfinite(ends)]
    start, stop = ends.min(), ends.max()
    if is_whole:
        start, stop = math.ceil(start) - 0.5, math.floor(stop) + 0.5
        step = float(math.ceil((stop - start) / _MAX_BINS))
    else:
        step = (stop - start or 1.0) / np.clip(2 * low.size ** (1 / 3), _MIN_BINS, _MAX_BINS)
    start, stop = start - step * np.isinf(low).any(), stop + step * np.isinf(high).any()
    grid = start + step * np.arange(max(math.ceil((stop - start) / step), 1) + 1)
    is_wide = high - low > (1 if is_whole else 0)
    low, high = low[is_wide], high[is_wide]
    inner = np.unique(np.concatenate([grid[1:-1], low, high]))
    splits_a_range = ((inner[:, None] > low) & (inner[:, None] < high)).any(axis=1)
    return np.concatenate(
        [grid[:1], inner[~splits_a_range & (inner > grid[0]) & (inner < grid[-1])], grid[-1:]]
    )
