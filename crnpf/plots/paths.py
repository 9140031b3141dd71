"""Draw simulated paths: the counts against time, and any readings and derived quantities.

`crnpf.plot` calls `draw_paths` for a result of `crnpf.simulate`. The other figures also use `draw_counts` and
`thinned`.
"""

from collections.abc import Sequence

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from . import style

_MAX_POINTS = 20_000  # on one curve; a page could not show more, and a vector file would be slow to open


def thinned(size: int) -> np.ndarray:
    """Return evenly spaced indices into `size` points: all of them, or as many as a page can show."""
    return np.unique(np.linspace(0, size - 1, min(size, _MAX_POINTS)).round().astype(int))


def draw_counts(ax: Axes, times: np.ndarray, counts: np.ndarray, species: Sequence[str]) -> None:
    """Draw `counts`, of shape (time, species), as step functions: as many species as there are colours."""
    for name, column, colour in zip(species, counts.T, style.COLOURS, strict=False):
        ax.step(
            times,
            column,
            where="post",
            color=colour,
            linewidth=0.7,
            label=f"count of {name}",
            rasterized=times.size > _MAX_POINTS,
        )
    shown = len(style.COLOURS)
    ax.set(
        xlabel="time",
        ylabel="count" if len(species) <= shown else f"count (first {shown} of {len(species)} species)",
    )
    ax.margins(x=0)
    style.whole_ticks(ax.yaxis)


def draw_paths(paths: xr.Dataset) -> Figure:
    """Return the figure of a result of `crnpf.simulate`: its first path and, of several, the 68% bands."""
    many = paths.sizes.get("path", 1) > 1
    first = paths.isel(path=0, missing_dims="ignore")
    others = [
        (kind, dim, name)
        for kind, dim in (("reading", "column"), ("derived", "quantity"))
        if kind in paths
        for name in paths[dim].values
    ]
    title = (
        f"The first of {paths.sizes['path']:,} simulated paths, with 68% bands"
        if many
        else "One simulated path"
    )
    figure, axes = style.panels(
        [title, *(f"{kind.capitalize()}: {name}" for kind, _, name in others)], 2 if others else 1
    )
    shown = thinned(paths.sizes["time"])
    times = paths["time"].values
    draw_counts(axes[0], times[shown], first["count"].values[shown], list(paths["species"].values))
    style.legend_below(axes[0])
    if many:
        for row, colour in zip(range(paths.sizes["species"]), style.COLOURS, strict=False):
            _draw_central_band(axes[0], times[shown], paths["count"].values[:, shown, row], colour)
    for (kind, dim, name), ax in zip(others, axes[1:], strict=False):
        values = first[kind].sel({dim: name}).values
        if many:
            _draw_central_band(ax, times[shown], paths[kind].sel({dim: name}).values[:, shown], style.BLUE)
        if kind == "reading":
            style.dots(ax, times, values)
        else:
            ax.step(times[shown], values[shown], where="post", color=style.BLUE, linewidth=0.7)
        ax.set(xlabel="time", ylabel=name)
    return figure


def _draw_central_band(ax: Axes, times: np.ndarray, values: np.ndarray, colour: str) -> None:
    """Shade between the 16% and 84% quantiles of `values`, which has shape (path, time)."""
    ax.fill_between(times, *np.quantile(values, [0.16, 0.84], axis=0), color=colour, alpha=0.2, linewidth=0)
