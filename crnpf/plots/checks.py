"""A column of the data against simulations from the posterior, and its forecast as a fan beyond them."""

import warnings
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from ..results.variables import range_coordinates
from . import style
from .paths import thinned

_PATHS_SHOWN, _MOST_ROWS_FOR_PATHS = 12, 200
_MOST_TIMES, _POOLED_TIMES = 300, 100  # of several series: more are pooled into so many
_HIGHEST = 3.0  # times the data's largest value, up to which the page shows simulations
_LEVELS = (0.025, 0.16, 0.84, 0.975)


def draw_check(
    ax: Axes, seen: xr.DataArray, simulated: xr.DataArray | None, forecast: xr.DataArray | None, is_path: bool
) -> None:
    """`forecast` is of one series, as `describe_forecast` gives it."""
    names = range_coordinates(str(seen.name))[:2]
    ends = np.array([seen[name].values if name in seen.coords else np.nan * seen.values for name in names])
    cells = np.where(np.isnan(ends[0]), seen.values, np.where(np.isfinite(ends[0]), *ends))  # or a finite end
    taken = np.flatnonzero(~np.isnan(cells))
    taken = taken[thinned(taken.size)] if taken.size else taken
    times, several = seen["time"].values[taken], "series" in seen.coords
    reach = [cells[taken]]
    if simulated is not None and taken.size:
        bands = _draw_simulations(
            ax, times, simulated.values.reshape(-1, simulated.sizes["row"])[:, taken], several
        )
        reach.append(np.minimum(bands.ravel(), _HIGHEST * np.abs(cells[taken]).max() + 1))
    if forecast is not None and (forecast := forecast.dropna("row")).size:
        reach.append(_draw_fan(ax, forecast))
    if is_path and not several:
        ax.step(times, seen.values[taken], where="post", color=style.VERMILION, linewidth=0.7, label="data")
    else:
        style.dots(ax, times, seen.values[taken], "data")
        style.ranges(ax, times, *ends[:, taken])
    shown = np.concatenate(reach)
    if (shown := shown[np.isfinite(shown)]).size and (margin := 0.04 * np.ptp(shown)):
        ax.set_ylim(shown.min() - margin, shown.max() + margin)
    ax.set(xlabel="time", ylabel=str(seen.name))


def _draw_simulations(ax: Axes, times: np.ndarray, paths: np.ndarray, several: bool) -> np.ndarray:
    """Rows at one time, from all the series, share a band. Returns the bands."""
    order = np.argsort(times, kind="stable")
    _, firsts = np.unique(times[order], return_index=True)
    is_crowded = several and firsts.size > _MOST_TIMES
    groups = np.array_split(order, _POOLED_TIMES) if is_crowded else np.split(order, firsts[1:])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # where every path has been cut off
        bands = np.array([np.nanquantile(paths[:, group], _LEVELS) for group in groups]).T
    _draw_bands(ax, np.array([times[group].mean() for group in groups]), bands, style.SKY, "simulations")
    if not several and times.size < _MOST_ROWS_FOR_PATHS:
        for path in paths[:: max(len(paths) // _PATHS_SHOWN, 1)][:_PATHS_SHOWN]:
            ax.plot(times, path, color=style.BLUE, linewidth=0.4, alpha=0.5, label="simulated")
    return bands


def _draw_fan(ax: Axes, forecast: xr.DataArray) -> np.ndarray:
    """Returns the values that it reaches. A band without an upper end runs off the page."""
    times = forecast["time"].values
    bands = forecast.sel(statistic=["lower_95", "lower_68", "upper_68", "upper_95"]).values
    finite = bands[np.isfinite(bands)]
    _draw_bands(
        ax, times, np.minimum(bands, 10 * np.abs(finite).max(initial=1.0)), style.GREEN, "the forecast"
    )
    median = forecast.sel(statistic="median").values
    ax.plot(times, median, "-" if times.size > 1 else "_", color=style.GREEN, label="its median")
    return finite


def _draw_bands(ax: Axes, times: np.ndarray, bands: np.ndarray, colour: str, name: str) -> None:
    for low, high, alpha, label in ((0, 3, 0.2, f"95% of {name}"), (1, 2, 0.4, f"68% of {name}")):
        look: dict[str, Any] = {"color": colour, "alpha": alpha, "label": label}
        if times.size > 1:
            ax.fill_between(times, bands[low], bands[high], linewidth=0, **look)
        else:
            ax.vlines(times, bands[low], bands[high], linewidth=12, **look)
