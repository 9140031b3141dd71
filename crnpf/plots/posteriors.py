"""Draw the result of `crnpf.infer`: a corner plot of the parameters, above posterior predictive checks.

The corner plot has each marginal posterior over its prior on the diagonal, and a scatter plot of each pair
below it. `data_panels` draws the checks. `crnpf.plot` calls `draw_posterior`.
"""

import json
from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure, SubFigure
from matplotlib.ticker import MaxNLocator

from ..model.model import build_model
from ..model.priors import Prior
from ..model.subscripts import by_stem, split_name
from . import indexed, style
from .data_panels import DataPanels
from .densities import smooth_density
from .series import effect_panels

# These keep the figure legible on one page.
_MAX_PARAMETERS = 8
_MAX_INTERVAL_PANELS = 4

_POINTS_SHOWN = 1500  # draws in a scatter plot; more would hide each other
_QUANTILES_SHOWN = (0.0005, 0.9995)  # the ends of a parameter's axis


def draw_posterior(tree: xr.DataTree) -> Figure:
    """Return the figure of a result of `crnpf.infer`."""
    model = build_model(json.loads(tree.attrs["model"]))
    draws = {name: np.ravel(tree["posterior"].to_dataset()[name].values) for name in model.priors}
    checks = DataPanels(model, tree, "posterior_predictive", "Data, and simulations from the posterior")
    # Indexed parameters that would overfill the corner plot get a panel of intervals each instead.
    groups = [names for names in by_stem(draws).values() if len(names) > 1 and len(draws) > _MAX_PARAMETERS]
    in_corner = {name: each for name, each in draws.items() if not any(name in names for names in groups)}
    intervals = [partial(_draw_indexed_parameter, names, draws) for names in groups[:_MAX_INTERVAL_PANELS]]
    size = min(len(in_corner), _MAX_PARAMETERS)
    side = max(7.2, 1.45 * size)  # inches

    def draw_corner(top: SubFigure) -> None:
        if in_corner:
            draw_pairs(top, in_corner, model.priors)

    return checks.figure_below(
        draw_corner, side, min(2.3 * size + 0.3, side), first=intervals + effect_panels(tree)
    )


def _draw_indexed_parameter(names: list[str], draws: Mapping[str, np.ndarray], ax: Axes) -> None:
    values = np.array([draws[name] for name in names])
    indexed.draw_intervals(ax, names, values.mean(axis=1), *np.quantile(values, [0.025, 0.975], axis=1))
    ax.set_title(f"{split_name(names[0])[0]}: means and 95% intervals")


def draw_pairs(figure: Any, draws: Mapping[str, np.ndarray], priors: Mapping[str, Prior]) -> None:
    """Draw the corner plot of `draws`: marginal densities on the diagonal, and pairs below it."""
    names = list(draws)[:_MAX_PARAMETERS]
    ranges = {name: np.quantile(draws[name], _QUANTILES_SHOWN) for name in names}
    is_log = {name: style.suits_a_log_scale(*ends) for name, ends in ranges.items()}
    grid = figure.subplots(len(names), len(names), squeeze=False)
    for (row, column), ax in np.ndenumerate(grid):
        across, up = names[column], names[row]
        if column > row:
            ax.remove()
            continue
        if column == row:
            _draw_marginal(ax, draws[up], priors[up], ranges[up], is_log[up])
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
            _set_scale(ax, "y", ranges[up], is_log[up])
            ax.tick_params(labelleft=column == 0)
        _set_scale(ax, "x", ranges[across], is_log[across])
        ax.tick_params(labelbottom=row == len(names) - 1 or row == column)
        ax.set(xlabel=across if row == len(names) - 1 else "", ylabel=up if column == 0 < row else "")
    title = f"The first {len(names)} of {len(draws)} parameters" if len(names) < len(draws) else None
    figure.legend(*grid[0, 0].get_legend_handles_labels(), loc="upper right", title=title)
    for name, ax in zip(names, grid.diagonal(), strict=True):
        ax.set_title(f"{name} = {draws[name].mean():.4g} ± {draws[name].std():.2g}", fontsize=8)


def _set_scale(ax: Axes, which: str, ends: np.ndarray, logarithmic: bool) -> None:
    if ends[0] < ends[1]:
        ax.set(**{f"{which}lim": ends})
    if logarithmic:
        style.log_scale(ax, which, subdivided=False)
    else:
        getattr(ax, f"{which}axis").set_major_locator(MaxNLocator(3))


def _draw_marginal(ax: Axes, values: np.ndarray, prior: Prior, ends: np.ndarray, logarithmic: bool) -> None:
    """Draw a marginal posterior over its prior. On a log axis, both are densities of the logarithm."""
    forward, back = (np.log, np.exp) if logarithmic else (np.asarray, np.asarray)
    with np.errstate(divide="ignore"):
        bounds = forward(np.maximum([prior.lowest, prior.highest], 0.0 if logarithmic else -np.inf))
    values = values[values > 0] if logarithmic else values
    points, density = smooth_density(forward(values), np.ones(values.size), forward(ends), bounds)
    grid = back(points)
    ax.fill_between(grid, density, color=style.SKY, linewidth=0, label="posterior")
    ax.plot(grid, prior.density(grid) * (grid if logarithmic else 1), ":", color="black", label="prior")
    ax.set(yticks=[], ylim=(0, 1.08 * density.max()))
    ax.spines["left"].set_visible(False)
