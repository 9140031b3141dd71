"""Draw simulated paths: the counts against time, and any readings and derived quantities.

`crnpf.plot` calls `draw_paths` for a result of `crnpf.simulate`. The other figures also use `draw_counts` and
`thinned`.
"""

from collections.abc import Sequence

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..model.subscripts import by_stem
from . import indexed, style

_MAX_POINTS = 20_000  # on one curve; a page could not show more, and a vector file would be slow to open


def thinned(size: int) -> np.ndarray:
    """Return evenly spaced indices into `size` points: all of them, or as many as a page can show."""
    return indexed.evenly_chosen(size, _MAX_POINTS)


def draw_counts(ax: Axes, times: np.ndarray, counts: np.ndarray, species: Sequence[str]) -> None:
    """Draw `counts`, of shape (time, species), as step functions: as many species as there are colours.

    If there are more, the elements of an indexed species share a colour.
    """
    shown, columns = len(style.COLOURS), dict(zip(species, counts.T, strict=True))
    groups = by_stem(species) if len(species) > shown else {name: [name] for name in species}
    for (label, names), colour in zip(groups.items(), style.COLOURS, strict=False):
        lines = ax.step(
            times,
            np.column_stack([columns[name] for name in names]),
            where="post",
            color=colour,
            linewidth=0.7,
            rasterized=times.size * len(names) > _MAX_POINTS,
        )
        lines[0].set_label(f"count of {label}")
    ax.set(
        xlabel="time",
        ylabel="count" if len(groups) <= shown else f"count (first {shown} of {len(groups)} species)",
    )
    ax.margins(x=0)
    style.whole_ticks(ax.yaxis)


def draw_paths(paths: xr.Dataset) -> Figure:
    """Return the figure of a result of `crnpf.simulate`: its first path and, of several, the 68% bands."""
    paths = paths if "path" in paths.dims else paths.expand_dims("path")
    groups = by_stem(paths["species"].values)
    plain = [names[0] for names in groups.values() if len(names) == 1]
    parts = [
        ("count", stem, paths["count"].sel(species=names)) for stem, names in groups.items() if names[1:]
    ]
    for kind, dim in (("reading", "column"), ("derived", "quantity")):
        for stem, names in by_stem(paths[dim].values if kind in paths else ()).items():
            parts.append((kind, stem if names[1:] else names[0], paths[kind].sel({dim: names})))
    heading = "One simulated path"
    if paths.sizes["path"] > 1:
        heading = f"The first of {paths.sizes['path']:,} simulated paths, with 68% bands"
    titles = [f"{kind.capitalize()}: {name}" for kind, name, _ in parts]
    figure, axes = style.panels([heading, *titles] if plain else titles, 2 if parts else 1)
    if plain:
        _draw_plain_counts(axes.pop(0), paths["count"].sel(species=plain))
    else:
        figure.suptitle(heading, fontsize=9)
    for (kind, name, values), ax in zip(parts, axes, strict=False):
        _draw_quantity(ax, values, is_data=kind == "reading")
        ax.set(xlabel="time", ylabel=name)
    return figure


def _draw_plain_counts(ax: Axes, counts: xr.DataArray) -> None:
    counts = counts.isel(time=thinned(counts.sizes["time"]))
    times = counts["time"].values
    draw_counts(ax, times, counts.values[0], list(counts["species"].values))
    style.legend_below(ax)
    if counts.sizes["path"] > 1:
        for row, colour in zip(range(counts.sizes["species"]), style.COLOURS, strict=False):
            _draw_central_band(ax, times, counts.values[..., row], colour)


def _draw_quantity(ax: Axes, quantity: xr.DataArray, is_data: bool) -> None:
    """Draw (path, time, element): the first path as dots if it `is_data`, or else as step functions."""
    names, times = quantity[quantity.dims[-1]].values, quantity["time"].values
    elements, shown = np.moveaxis(quantity.values, -1, 0), thinned(times.size)
    colours = indexed.colours_with_key(ax, names) if len(names) > 1 else [style.BLUE]
    if quantity.sizes["path"] > 1 and len(names) <= len(style.COLOURS):
        for values, colour in zip(elements, colours, strict=True):
            _draw_central_band(ax, times[shown], values[:, shown], colour)
    if not is_data:
        indexed.draw_curves(ax, times[shown], elements[:, :1, shown], colours, steps=True)
    elif len(names) > 1:
        indexed.draw_dots(ax, times, elements[:, 0], colours)
    else:
        style.dots(ax, times, elements[0, 0])


def _draw_central_band(ax: Axes, times: np.ndarray, values: np.ndarray, colour: str) -> None:
    """Shade between the 16% and 84% quantiles of `values`, which has shape (path, time)."""
    ax.fill_between(times, *np.quantile(values, [0.16, 0.84], axis=0), color=colour, alpha=0.2, linewidth=0)
