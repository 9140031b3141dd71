"""A posterior: each parameter over its prior, the pairs, and the data against simulations from it."""

import json
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from ..model.model import build_model
from ..model.priors import Prior
from ..results.variables import range_coordinates
from . import style
from .histograms import draw_histogram, histogram_panels
from .paths import thinned

_MOST_PARAMETERS, _MOST_COLUMNS, _MOST_HISTOGRAMS = 8, 4, 24
_PATHS_SHOWN, _POINTS_SHOWN = 12, 1500


def draw_posterior(tree: xr.DataTree) -> Figure:
    model = build_model(json.loads(tree.attrs["model"]))
    draws = {name: np.ravel(tree["posterior"].to_dataset()[name].values) for name in model.priors}
    seen = tree["observed_data"].to_dataset()
    predicted = tree["posterior_predictive"].to_dataset() if "posterior_predictive" in tree.children else None
    columns, size = list(seen.data_vars)[:_MOST_COLUMNS], min(len(draws), _MOST_PARAMETERS)
    histograms = histogram_panels(model, seen)
    count = min(len(histograms), _MOST_HISTOGRAMS) or len(columns)
    across = max(min(count, 2), 1) if not histograms else min(count, 3 if count <= 9 else 4)
    down, side = -(-count // across), max(7.2, 1.45 * size)
    heights = [min(2.3 * size + 0.3, side), (1.8 * down + 0.6 if histograms else 2.7 * down) + 0.01]
    figure = Figure(figsize=(side, sum(heights)), layout="constrained")
    halves = figure.add_gridspec(2, height_ratios=heights)
    top, bottom = figure.add_subfigure(halves[0]), figure.add_subfigure(halves[1])
    draw_pairs(top, draws, model.priors)
    axes = [bottom.add_subplot(down, across, index + 1) for index in range(count)]
    for ax, panel in zip(axes, histograms, strict=False):
        draw_histogram(ax, panel, seen, predicted)
    for ax, name in zip(axes, [] if histograms else columns, strict=False):
        _draw_check(ax, seen[name], None if predicted is None else predicted[name], name in model.observed)
    if histograms:
        bottom.supylabel("share of the individuals, for each unit", fontsize=9)
    title = f"The first {count} of {len(histograms):,} histograms" if count < len(histograms) else None
    for ax in axes[:1]:
        bottom.legend(*ax.get_legend_handles_labels(), loc="outside lower center", ncols=4, title=title)
    return figure


def draw_pairs(figure: Any, draws: Mapping[str, np.ndarray], priors: Mapping[str, Prior]) -> None:
    """A triangle: histograms on the diagonal, and the pairs below it."""
    names = list(draws)[:_MOST_PARAMETERS]
    ranges = {name: np.quantile(draws[name], [0.0005, 0.9995]) for name in names}
    wide = {name: 0 < 30 * low < high for name, (low, high) in ranges.items()}
    grid = figure.subplots(len(names), len(names), squeeze=False)
    for (row, column), ax in np.ndenumerate(grid):
        across, up = names[column], names[row]
        if column > row:
            ax.remove()
            continue
        if column == row:
            _draw_marginal(ax, draws[up], priors[up], ranges[up], wide[up])
        else:
            shown = np.linspace(0, draws[up].size - 1, _POINTS_SHOWN).astype(int)
            ax.scatter(
                draws[across][shown],
                draws[up][shown],
                s=3,
                color=style.BLUE,
                alpha=0.25,
                linewidths=0,
                rasterized=True,
            )
            _scale(ax, "y", ranges[up], wide[up])
            ax.tick_params(labelleft=column == 0)
        _scale(ax, "x", ranges[across], wide[across])
        ax.tick_params(labelbottom=row == len(names) - 1 or row == column)
        ax.set(xlabel=across if row == len(names) - 1 else "", ylabel=up if column == 0 < row else "")
    title = f"The first {len(names)} of {len(draws)} parameters" if len(names) < len(draws) else None
    figure.legend(*grid[0, 0].get_legend_handles_labels(), loc="upper right", title=title)
    for name, ax in zip(names, grid.diagonal(), strict=True):
        ax.set_title(f"{name} = {draws[name].mean():.4g} ± {draws[name].std():.2g}", fontsize=8)


def _scale(ax: Axes, which: str, ends: np.ndarray, logarithmic: bool) -> None:
    if ends[0] < ends[1]:
        ax.set(**{f"{which}lim": ends})
    if logarithmic:
        style.log_scale(ax, which, subdivided=False)
    else:
        getattr(ax, f"{which}axis").set_major_locator(MaxNLocator(3))


def _draw_marginal(ax: Axes, values: np.ndarray, prior: Prior, ends: np.ndarray, logarithmic: bool) -> None:
    """On a log axis, both densities are those of the logarithm."""
    forward, back = (np.log, np.exp) if logarithmic else (np.asarray, np.asarray)
    density, edges = np.histogram(forward(values), 36, tuple(forward(ends)), density=True)
    ax.stairs(density, back(edges), fill=True, color=style.SKY, label="posterior")
    grid = back(np.linspace(edges[0], edges[-1], 200))
    ax.plot(grid, prior.density(grid) * (grid if logarithmic else 1), ":", color="black", label="prior")
    ax.set(yticks=[], ylim=(0, 1.08 * density.max()))
    ax.spines["left"].set_visible(False)


def _draw_check(ax: Axes, seen: xr.DataArray, predicted: xr.DataArray | None, is_path: bool) -> None:
    """Rows at one time, from all the series, share a band."""
    names = range_coordinates(str(seen.name))[:2]
    ends = np.array([seen[name].values if name in seen.coords else np.nan * seen.values for name in names])
    cells = np.where(np.isnan(ends[0]), seen.values, np.where(np.isfinite(ends[0]), *ends))  # or a finite end
    taken = np.flatnonzero(~np.isnan(cells))
    taken = taken[thinned(taken.size)] if taken.size else taken
    times, several = seen["time"].values[taken], "series" in seen.coords
    if predicted is not None and taken.size:
        simulated = predicted.values.reshape(-1, predicted.sizes["row"])[:, taken]
        order = np.argsort(times, kind="stable")
        _, firsts = np.unique(times[order], return_index=True)
        groups = (
            np.split(order, firsts[1:]) if firsts.size <= 300 or not several else np.array_split(order, 100)
        )
        centres = [times[group].mean() for group in groups]
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # where every path has been cut off
            bands = np.array(
                [np.nanquantile(simulated[:, group], [0.025, 0.16, 0.84, 0.975]) for group in groups]
            ).T
        for (low, high), alpha, label in (((0, 3), 0.25, "95% of simulations"), ((1, 2), 0.5, "68%")):
            look: dict[str, Any] = {"color": style.SKY, "alpha": alpha, "label": label}
            if len(groups) > 1:
                ax.fill_between(centres, bands[low], bands[high], linewidth=0, **look)
            else:
                ax.vlines(centres, bands[low], bands[high], linewidth=40, **look)
        for index, path in enumerate(
            simulated[:: max(len(simulated) // _PATHS_SHOWN, 1)][
                : _PATHS_SHOWN * (not several and taken.size < 200)
            ]
        ):
            ax.plot(
                times, path, color=style.BLUE, linewidth=0.4, alpha=0.5, label=None if index else "simulated"
            )
        values = cells[taken]
        least, most = (
            min(np.nanmin(bands[0]), values.min()),
            max(min(np.nanmax(bands[3]), 3 * np.abs(values).max() + 1), values.max()),
        )
        ax.set_ylim(least - 0.04 * (most - least) - 1e-9, most + 0.04 * (most - least) + 1e-9)
    if is_path and not several:
        ax.step(times, seen.values[taken], where="post", color=style.VERMILION, linewidth=0.7, label="data")
    else:
        style.dots(ax, times, seen.values[taken], "data")
        style.ranges(ax, times, *ends[:, taken])
    ax.set(xlabel="time", ylabel=str(seen.name), title="Data, and simulations from the posterior")
