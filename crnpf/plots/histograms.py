"""Snapshots against the fitted law: a histogram for each reading, time and condition."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from ..model.laws import Range, counts_in
from ..model.model import Model
from ..results.variables import GROUP, INDIVIDUALS, input_coordinate, range_coordinates
from . import style

_MOST_BINS, _FEWEST_BINS = 50, 8
_SHOWN = (0.005, 0.995)  # of the fitted law, at least
_DEVIATIONS = 2.0  # of a bin's share by chance alone, in the band


class Panel(NamedTuple):
    title: str
    column: str
    rows: np.ndarray


def histogram_panels(model: Model, seen: xr.Dataset) -> list[Panel]:
    """None, unless all rows are snapshots and most share their time and condition with others."""
    if INDIVIDUALS not in seen.coords or not seen[INDIVIDUALS].all():
        return []
    facts = {"": seen[GROUP].values, "time ": seen["time"].values}
    facts |= {f"{name} = ": seen[input_coordinate(name)].values for name in model.starting_inputs}
    facts = {name: values for name, values in facts.items() if len(set(values)) > 1}
    conditions: dict[tuple[Any, ...], list[int]] = {}
    for row in range(seen.sizes["row"]):
        conditions.setdefault(tuple(values[row] for values in facts.values()), []).append(row)
    if len(conditions) * _FEWEST_BINS > seen[INDIVIDUALS].sum():
        return []
    return list(_panels(seen, list(facts), conditions))


def _panels(
    seen: xr.Dataset, names: list[str], conditions: dict[tuple[Any, ...], list[int]]
) -> Iterator[Panel]:
    for column in map(str, seen.data_vars):
        taken = ~np.isnan(_cells(seen, column).low)
        for condition, rows in conditions.items():
            parts = zip(names, condition, strict=True)
            title = ", ".join(
                f"{name}{value:.4g}" if name else style.short(value, 16) for name, value in parts
            )
            if taken[rows].any():
                yield Panel(title, column, np.array(rows)[taken[rows]])


def _cells(seen: xr.Dataset, column: str) -> Range:
    """A value is a range without width."""
    values = seen[column].values
    if range_coordinates(column)[0] not in seen.coords:
        return Range(values, values, np.zeros(values.size))
    low, high, strict = (seen[name].values for name in range_coordinates(column))
    return Range(np.fmin(low, values), np.fmax(high, values), np.nan_to_num(strict))


def draw_histogram(ax: Axes, panel: Panel, seen: xr.Dataset, predicted: xr.Dataset | None) -> None:
    low, high, strict = (part[panel.rows] for part in _cells(seen, panel.column))
    copies = seen[INDIVIDUALS].values[panel.rows].astype(float)
    simulated = np.zeros((0, copies.size))
    if predicted is not None:
        simulated = predicted[panel.column].values[..., panel.rows].reshape(-1, copies.size)
    # Where the rows' own inputs shape the reading, each must count as often as it was seen.
    weights = np.broadcast_to(copies, simulated.shape)[~np.isnan(simulated)]
    simulated = simulated[~np.isnan(simulated)]
    numbers = np.concatenate([simulated, low[low == high]])
    is_whole = not (numbers % 1).any() and numbers.min(initial=0) >= 0
    if is_whole:
        first, last = counts_in(Range(low, high, strict))
        low, high = first - 0.5, last + 0.5
    edges = _edges(low, high, simulated, is_whole)
    widths, inner = np.diff(edges), edges[1:-1]
    middles = (np.maximum(low, edges[0]) + np.minimum(high, edges[-1])) / 2
    shares = np.bincount(np.searchsorted(inner, middles), copies, widths.size) / copies.sum()
    ax.stairs(shares / widths, edges, fill=True, color=style.VERMILION, alpha=0.45, label="data")
    if simulated.size:
        is_shown = ((simulated >= edges[0]) | np.isinf(low).any()) & (
            (simulated <= edges[-1]) | np.isinf(high).any()
        )
        fitted = (
            np.bincount(np.searchsorted(inner, simulated), weights * is_shown, widths.size) / weights.sum()
        )
        draws = weights.sum() ** 2 / (weights @ weights)
        reach = _DEVIATIONS * np.sqrt(fitted * (1 - fitted) * (1 / copies.sum() + 1 / draws))
        lowest, highest = np.maximum(fitted - reach, 0) / widths, (fitted + reach) / widths
        look: dict[str, Any] = {"color": style.SKY, "alpha": 0.5, "label": "its range by chance"}
        ax.stairs(fitted / widths, edges, baseline=None, color=style.BLUE, zorder=3, label="fitted law")
        ax.stairs(highest, edges, baseline=lowest, fill=True, **look)
    ax.set(xlabel=panel.column, xlim=edges[[0, -1]], ylim=(0, None))
    ax.set_title(", ".join(filter(None, [panel.title, f"n = {copies.sum():,.0f}"])), fontsize=8)
    if is_whole:
        style.whole_ticks(ax.xaxis)


def _edges(low: np.ndarray, high: np.ndarray, simulated: np.ndarray, is_whole: bool) -> np.ndarray:
    """Even bins, but no edge cuts a range. One without an end gets the outermost bin."""
    ends = np.concatenate(
        [low, high, np.quantile(simulated, _SHOWN, method="nearest") if simulated.size else []]
    )
    ends = ends[np.isfinite(ends)]
    least, most = ends.min(), ends.max()
    if is_whole:
        least, most = math.ceil(least) - 0.5, math.floor(most) + 0.5
        step = float(math.ceil((most - least) / _MOST_BINS))
    else:
        step = (most - least or 1.0) / np.clip(2 * low.size ** (1 / 3), _FEWEST_BINS, _MOST_BINS)
    least, most = least - step * np.isinf(low).any(), most + step * np.isinf(high).any()
    grid = least + step * np.arange(max(math.ceil((most - least) / step), 1) + 1)
    is_wide = high - low > (1 if is_whole else 0)
    low, high = low[is_wide], high[is_wide]
    inner = np.unique(np.concatenate([grid[1:-1], low, high]))
    cuts = ((inner[:, None] > low) & (inner[:, None] < high)).any(axis=1)
    return np.concatenate([grid[:1], inner[~cuts & (inner > grid[0]) & (inner < grid[-1])], grid[-1:]])
