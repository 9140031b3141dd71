"""The plots of `crnpf simulate` and `crnpf filter`."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from crnpf import Model, Observations

from . import style
from .sample_paths import draw_counts

_MOST_POINTS = 20_000


def save_plot(draw: Callable[..., Figure], path: Path, *arguments: Any) -> None:
    with style.styled():
        style.save(draw(*arguments), path)


def _thinned(size: int) -> np.ndarray:
    """No more points than a page can show."""
    return np.unique(np.linspace(0, size - 1, min(size, _MOST_POINTS)).round().astype(int))


def draw_path(path: xr.Dataset) -> Figure:
    figure, (ax,) = style.panels(["One simulated path"], 1)
    path = path.isel(time=_thinned(path.sizes["time"]))
    draw_counts(ax, path["time"].values, path["count"].values, list(path["species"].values))
    return figure


def draw_fit(fit: xr.Dataset, model: Model, data: Observations) -> Figure:
    end, priors = float(fit["time"][-1]), list(model.priors)
    pasts = [(float(time), name) for time in fit.coords.get("past_time", ()) for name in model.hidden]
    titles = [
        "Observed",
        *(f"Hidden: {name}" for name in model.hidden[:8]),
        *(f"{name} at time {end:g}" for name in priors),
    ]
    figure, axes = style.panels(
        [*titles, *(f"{name} at time {time:g}, seen from {end:g}" for time, name in pasts)], height=2.9
    )
    free = iter(axes)
    rows = _thinned(int(np.searchsorted(data.times, end, side="right")))
    draw_counts(next(free), np.append(data.times[rows], end), data.counts[[*rows, rows[-1]]], data.species)
    curves = fit.isel(time=_thinned(fit.sizes["time"]), law_time=-1)
    for name, ax in zip(model.hidden[:8], free, strict=False):
        style.band(
            ax,
            curves["time"].values,
            *(curves[key].sel(species=name).values for key in ("mean", "lower", "upper")),
        )
        ax.set_ylabel(f"count of {name}")
        style.whole_ticks(ax.yaxis)
        style.legend_below(ax)
    for name, ax in zip(priors, free, strict=False):
        _draw_posterior(ax, curves.sel(parameter=name), model, name)
    for (time, name), ax in zip(pasts, free, strict=False):
        law = curves["past_pmf"].sel(past_time=time, species=name).values
        visible = law > 1e-4 * law.max()
        ax.bar(fit["count"].values[visible], law[visible], color=style.SKY)
        ax.set(xlabel=f"count of {name}", ylabel="probability")
        style.whole_ticks(ax.xaxis)
    return figure


def _draw_posterior(ax: Axes, fit: xr.Dataset, model: Model, name: str) -> None:
    samples, weights = fit["parameter_sample"].values, fit["sample_weight"].values
    low, high = np.quantile(samples, [1e-4, 1 - 1e-4], weights=weights, method="inverted_cdf")
    if "parameter_density" in fit:
        nodes, first = np.unique(samples, return_index=True)
        shown = (nodes >= low) & (nodes <= high)
        ax.fill_between(
            nodes[shown], fit["parameter_density"].values[first][shown], color=style.SKY, label="posterior"
        )
    else:
        density, edges = np.histogram(samples, 40, (low, high), weights=weights, density=True)
        ax.stairs(density, edges, fill=True, color=style.SKY, label="posterior")
    grid = np.linspace(low, high, 200)
    ax.plot(grid, model.priors[name].density(grid), ":", color="black", label="prior")
    ax.set(xlabel=f"value of {name}", ylabel="density", ylim=(0, None))
    style.legend_below(ax)
