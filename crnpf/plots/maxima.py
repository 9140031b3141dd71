"""Draw the result of `crnpf.maximize`: the profiles or the estimates, above a check of the fit.

A profile shows its points, the curve through them, and the level at which the 95% interval ends. Without
profiles, each parameter's estimate is drawn with its interval. `crnpf.plot` calls `draw_maximum`.
"""

import json
import math
from functools import partial

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure, SubFigure
from matplotlib.ticker import MaxNLocator

from ..model.model import build_model
from ..model.subscripts import by_stem
from . import indexed, style
from .data_panels import DataPanels, Drawing
from .series import effect_panels

_WIDTH = 7.2  # inches, as are the heights of a row
_PROFILE_HEIGHT, _ELEMENTS_HEIGHT, _ESTIMATE_HEIGHT = 2.5, 1.6, 0.85
_MAX_ESTIMATES = 24  # panels
_ACROSS = 3
_DEEPEST_SHOWN = 2.5  # times the fall at which a profile's interval ends


def draw_maximum(tree: xr.DataTree) -> Figure:
    """Return the figure of a result of `crnpf.maximize`."""
    model = build_model(json.loads(tree.attrs["model"]))
    groups = [tree[name].to_dataset() for name in ("summary", "derived_summary") if name in tree.children]
    estimates = xr.concat(groups, "parameter")
    panels: list[Drawing]
    if "profiles" in tree.children:
        profiles = tree["profiles"].to_dataset()
        panels = [
            partial(_draw_profile, profiles.sel(parameter=name), estimates.sel(parameter=name))
            for name in profiles["parameter"].values
        ]
        limit, height = style.MAX_PANELS, _PROFILE_HEIGHT
    else:
        stems = by_stem(estimates["parameter"].values)
        panels = [
            partial(_draw_estimates, stem, estimates.sel(parameter=names)) for stem, names in stems.items()
        ]
        has_elements = len(stems) < estimates.sizes["parameter"]
        limit, height = _MAX_ESTIMATES, _ELEMENTS_HEIGHT if has_elements else _ESTIMATE_HEIGHT
    count = min(len(panels), limit)
    across = min(count, _ACROSS)
    down = math.ceil(count / across)

    def draw_parameters(top: SubFigure) -> None:
        for index, draw in enumerate(panels[:count]):
            draw(top.add_subplot(down, across, index + 1))
        style.one_legend(top, f"The first {count} of {len(panels):,} panels" if count < len(panels) else None)

    checks = DataPanels(model, tree, "simulated_data", "Data, and simulations at the estimate")
    return checks.figure_below(draw_parameters, _WIDTH, height * down + 0.6, effect_panels(tree))


def _title(estimate: xr.Dataset) -> str:
    low, high = (f"{end:.4g}" if np.isfinite(end) else "?" for end in _ends(estimate))
    return (
        f"{style.short(estimate['parameter'].item())} = {estimate['estimate'].item():.4g} ({low} to {high})"
    )


def _ends(estimate: xr.Dataset) -> np.ndarray:
    return np.array([estimate["lower_95"].values, estimate["upper_95"].values])


def _set_x_scale(ax: Axes, values: np.ndarray) -> None:
    if style.suits_a_log_scale(np.nanmin(values), np.nanmax(values)):
        style.log_scale(ax, "x", subdivided=False)
    else:
        ax.xaxis.set_major_locator(MaxNLocator(4))


def _draw_profile(profile: xr.Dataset, estimate: xr.Dataset, ax: Axes) -> None:
    values, heights, errors = (
        profile[key].values for key in ("value", "log_likelihood", "log_likelihood_error")
    )
    level, top = profile["level"].item(), float(profile["curve"].max())
    ax.plot(profile["curve_value"], profile["curve"], color=style.BLUE)
    ax.errorbar(
        values, heights, 2 * errors, fmt="o", color=style.BLUE, markersize=3, linewidth=0.7, label="profile"
    )
    ax.axhline(level, color=style.VERMILION, linestyle="--", linewidth=0.8, label="95% level")
    for end in filter(np.isfinite, _ends(estimate)):
        ax.axvline(end, color=style.VERMILION, linewidth=0.8)
    ax.axvline(estimate["estimate"].item(), color=style.GREY, linestyle=":", label="estimate")
    fall = top - level
    ax.set_ylim(top - _DEEPEST_SHOWN * fall, np.nanmax(heights + 2 * errors, initial=top) + fall / 10)
    ax.ticklabel_format(axis="y", useOffset=False)
    ax.set(xlabel=style.short(estimate["parameter"].item()), ylabel="log-likelihood")
    ax.set_title(_title(estimate), fontsize=8)
    _set_x_scale(ax, values)


def _draw_estimates(stem: str, estimates: xr.Dataset, ax: Axes) -> None:
    """Draw one quantity's interval, or those of an indexed one's elements side by side."""
    centres, (low, high) = estimates["estimate"].values, _ends(estimates)
    low, high = np.fmin(low, centres), np.fmax(high, centres)  # a missing end is not drawn
    if centres.size > 1:
        indexed.draw_intervals(ax, estimates["parameter"].values, centres, low, high)
        ax.set_title(style.short(stem), fontsize=8)
        return
    ax.hlines(0, low, high, color=style.SKY, linewidth=2, label="95% interval")
    ax.plot(centres, 0, "o", color=style.BLUE, markersize=4, label="estimate")
    ax.set(yticks=[])
    ax.spines["left"].set_visible(False)
    ax.set_title(_title(estimates.isel(parameter=0)), fontsize=8)
    if np.isfinite(centres).all():
        _set_x_scale(ax, np.append(low, high))
