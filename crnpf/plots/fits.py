"""A filter's result: the data, the estimates along time, and the laws at the end."""

import json
from collections.abc import Callable
from functools import partial

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..model.expression import CLOCK, evaluate, names_in
from ..model.model import Model, build_model
from . import style
from .paths import draw_counts, thinned

Panel = tuple[str, Callable[[Axes], None]]

_MOST_SPECIES = 8
_BAND = ("mean", "lower", "upper")


def draw_fit(fit: xr.Dataset) -> Figure:
    """Of many series, as many as fit on the page."""
    model = build_model(json.loads(fit.attrs["model"])) if "model" in fit.attrs else None
    panels: list[Panel] = []
    count, shown = fit.sizes.get("series", 1), 0
    while shown < count:
        one = _without_gaps(fit.isel(series=shown, missing_dims="ignore"))
        label = f"{style.short(one['series'].item())}, " if "series" in one.coords else ""
        more = [
            (label + (title[0].lower() + title[1:] if label else title), draw)
            for title, draw in _panels(one, model)
        ]
        if shown and len(panels) + len(more) > style.MOST_PANELS:
            break
        panels, shown = panels + more, shown + 1
    figure, axes = style.panels([title for title, _ in panels], height=2.9)
    for (_, draw), ax in zip(panels, axes, strict=False):
        draw(ax)
    if shown < count:
        figure.supxlabel(f"The first {shown} of {count:,} series", fontsize=8, color=style.GREY)
    return figure


def _without_gaps(fit: xr.Dataset) -> xr.Dataset:
    """Drop the times that only other series have, and keep the last law time."""
    fit = fit.isel(time=np.flatnonzero(~np.isnan(fit["running_log_likelihood"].values)))
    return fit.sel(law_time=fit["time"].values[-1], method="nearest")


def _panels(fit: xr.Dataset, model: Model | None) -> list[Panel]:
    curves, end = fit.isel(time=thinned(fit.sizes["time"])), float(fit["time"][-1])
    panels: list[Panel] = []
    if model and "data_value" in fit:
        panels += [("Observed", partial(_draw_observed, fit, model))] * bool(model.observed)
        panels += [
            (f"Reading: {name}", partial(_draw_reading, curves, model, name)) for name in model.readings
        ]
    for prefix, dim, word in (("", "species", "Hidden"), ("derived_", "quantity", "Derived")):
        for name in fit[dim].values[:_MOST_SPECIES] if dim in fit.coords else ():
            panels.append((f"{word}: {name}", partial(_draw_estimate, curves.sel({dim: name}), prefix, name)))
    for name in fit["parameter"].values if "parameter" in fit.coords else ():
        panels.append(
            (f"{name} at time {end:g}", partial(_draw_posterior, fit.sel(parameter=name), model, name))
        )
    for time in fit["past_time"].values if "past_time" in fit.coords else ():
        for name in fit["species"].values if time <= end else ():
            panels.append(
                (
                    f"{name} at time {time:g}, seen from {end:g}",
                    partial(_draw_past, fit.sel(past_time=time, species=name), name),
                )
            )
    return panels


def _band(ax: Axes, fit: xr.Dataset, mean: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> None:
    # Between jumps a filter's estimate holds; between readings it drifts.
    label, steps = "smoothed mean" if fit.attrs.get("smoothed") else "filter's mean", bool(fit["jumps"] > 0)
    style.band(ax, fit["time"].values, mean, lower, upper, label, steps)


def _draw_observed(fit: xr.Dataset, model: Model, ax: Axes) -> None:
    counts = fit["data_value"].sel(column=list(model.observed)).dropna("data_time")
    rows = thinned(counts.sizes["data_time"])
    draw_counts(
        ax,
        np.append(counts["data_time"].values[rows], fit["time"][-1]),
        counts.values[[*rows, rows[-1]]],
        model.observed,
    )


def _draw_reading(fit: xr.Dataset, model: Model, name: str, ax: Axes) -> None:
    """Over the reading's mean at the estimated state: with a band, if one hidden count decides it."""
    expected, times = model.readings[name].mean, fit["time"].values
    hidden, values = names_in(expected) & set(model.hidden), {**model.parameters, CLOCK: times}
    values = {name: value for name, value in values.items() if name not in model.inputs}
    values |= {each: fit["parameter_mean"].sel(parameter=each).values[-1] for each in model.priors}
    for each in model.observed:
        seen = fit["data_value"].sel(column=each).dropna("data_time")
        values[each] = seen.values[np.searchsorted(seen["data_time"].values, times, side="right") - 1]
    if names_in(expected) <= values.keys() | hidden:
        keys = _BAND if len(hidden) == 1 else ("mean",) * 3
        curves = [
            evaluate(expected, values | {each: fit[key].sel(species=each).values for each in hidden})
            + 0 * times
            for key in keys
        ]
        _band(ax, fit, *curves)
    style.dots(ax, fit["data_time"].values, fit["data_value"].sel(column=name).values, "readings")
    if "data_low" in fit:
        ends = (fit[end].sel(column=name).values for end in ("data_low", "data_high"))
        style.ranges(ax, fit["data_time"].values, *ends)
    ax.set(xlabel="time", ylabel=name)
    ax.margins(x=0.02)
    style.legend_below(ax)


def _draw_estimate(fit: xr.Dataset, prefix: str, name: str, ax: Axes) -> None:
    _band(ax, fit, *(fit[prefix + key].values for key in _BAND))
    ax.set_ylabel(name if prefix else f"count of {name}")
    if not prefix:
        style.whole_ticks(ax.yaxis)
    style.legend_below(ax)


def _draw_past(fit: xr.Dataset, name: str, ax: Axes) -> None:
    law = fit["past_pmf"].values
    visible = law > 1e-4 * law.max()
    ax.bar(fit["count"].values[visible], law[visible], color=style.SKY)
    ax.set(xlabel=f"count of {name}", ylabel="probability")
    style.whole_ticks(ax.xaxis)


def _draw_posterior(fit: xr.Dataset, model: Model | None, name: str, ax: Axes) -> None:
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
    if model:
        grid = np.linspace(low, high, 200)
        ax.plot(grid, model.priors[name].density(grid), ":", color="black", label="prior")
    ax.set(xlabel=f"value of {name}", ylabel="density", ylim=(0, None))
    style.legend_below(ax)
