"""Draw the result of a filter: the data, the estimates against time, and the final distributions.

There is a panel for the observed species, for each reading, for each hidden species and derived quantity, for
the posterior of each unknown parameter, and for each past state. The elements of an indexed quantity share
one. `crnpf.plot` calls `draw_fit` for a result of `crnpf.particle_filter` or `crnpf.exact_filter`.
"""

import json
import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..model.events import changing
from ..model.expression import CLOCK, evaluate, names_in
from ..model.model import Model, build_model
from ..model.subscripts import by_stem, split_name
from ..results.fit import one_series
from . import indexed, style
from .densities import smooth_density
from .paths import draw_counts, thinned

Panel = tuple[str, Callable[[Axes], None]]  # a title, and a function that draws the panel

# These keep the figure legible on one page.
_MAX_SPECIES = 8  # and as many derived quantities
_MAX_SERIES = 8
_MAX_COLUMNS = 6
_MAX_PARAMETER_ROWS = 2

_MIN_VISIBLE_PROBABILITY = 1e-4  # relative to the largest; a smaller bar would be invisible
_POSTERIOR_TAIL = 1e-4  # probability left off each side of a parameter's axis
_PRIOR_POINTS = 200  # enough for a smooth curve
_BAND = ("mean", "lower", "upper")


def draw_fit(fit: xr.Dataset) -> Figure:
    """Return the figure of a filter's result."""
    model = build_model(json.loads(fit.attrs["model"])) if "model" in fit.attrs else None
    if fit.sizes.get("series", 1) > 1:
        return _draw_several(fit, model)
    one = one_series(fit, 0)
    panels = [*_time_panels(one, model), *_parameter_panels(one, model), *_past_panels(one)]
    figure, axes = style.panels([title for title, _ in panels[: style.MAX_PANELS]], height=2.6)
    for (_, draw), ax in zip(panels, axes, strict=False):
        draw(ax)
    style.one_legend(
        figure, f"The first {len(axes)} of {len(panels)} panels" if len(axes) < len(panels) else None
    )
    return figure


def _draw_several(fit: xr.Dataset, model: Model | None) -> Figure:
    """Draw a row of panels for each series, and below them the parameters, which the series share."""
    count = fit.sizes["series"]
    series = [one_series(fit, index) for index in range(min(count, _MAX_SERIES))]
    rows = [[*_time_panels(one, model), *_past_panels(one)] for one in series]
    shared = _parameter_panels(one_series(fit, count - 1), model)
    across = min(max(map(len, rows)), _MAX_COLUMNS)
    shared = shared[: _MAX_PARAMETER_ROWS * across]
    down = len(rows) + math.ceil(len(shared) / across)
    figure = Figure(figsize=(max(7.2, 2.3 * across), 1.5 * down + 0.8), layout="constrained")
    grid = figure.add_gridspec(down, across)
    for row, (one, panels) in enumerate(zip(series, rows, strict=True)):
        for column, (title, draw) in enumerate(panels[:across]):
            ax = figure.add_subplot(grid[row, column])
            draw(ax)
            # A title is not repeated below the same one.
            is_new = not row or column >= len(rows[row - 1]) or title != rows[row - 1][column][0]
            ax.set_title(title if is_new else "")
            ax.set_xlabel(ax.get_xlabel() if row == len(rows) - 1 else "")
            ax.set_ylabel("" if column else f"Series {style.short(one['series'].item(), 14)}")
    for index, (title, draw) in enumerate(shared):
        ax = figure.add_subplot(grid[len(rows) + index // across, index % across])
        draw(ax)
        ax.set_title(title)
    notes = []
    if len(rows) < count:
        notes.append(f"the first {len(rows)} of {count:,} series")
    if max(map(len, rows)) > across:
        notes.append(f"the first {across} panels of each")
    if len(shared) < fit.sizes.get("parameter", 0):
        notes.append(f"the first {len(shared)} parameters")
    style.one_legend(figure, f"Shown: {'; '.join(notes)}" if notes else None)
    return figure


def _time_panels(fit: xr.Dataset, model: Model | None) -> list[Panel]:
    """Return the panels with time on the x axis: the data, the hidden species and the derived quantities."""
    curves = fit.isel(time=thinned(fit.sizes["time"]))
    panels: list[Panel] = []
    if model and "data_value" in fit:
        if model.observed:
            panels.append(("Observed", partial(_draw_observed, fit, model)))
        for stem, names in by_stem(model.readings).items():
            if len(names) > 1:
                panels.append((f"Reading: {stem}", partial(_draw_indexed_readings, curves, model, names)))
            else:
                panels.append((f"Reading: {names[0]}", partial(_draw_reading, curves, model, names[0])))
    for prefix, dim, word in (("", "species", "Hidden"), ("derived_", "quantity", "Derived")):
        for stem, names in list(_by_stem(fit, dim).items())[:_MAX_SPECIES]:
            if len(names) > 1:
                draw = partial(_draw_indexed_estimates, curves.sel({dim: names}), prefix, names)
                panels.append((f"{word}: {stem}", draw))
            else:
                draw = partial(_draw_estimate, curves.sel({dim: names[0]}), prefix, names[0])
                panels.append((f"{word}: {names[0]}", draw))
    return panels


def _by_stem(fit: xr.Dataset, dim: str) -> dict[str, list[str]]:
    return by_stem(fit[dim].values if dim in fit.coords else ())


def _parameter_panels(fit: xr.Dataset, model: Model | None) -> list[Panel]:
    panels: list[Panel] = []
    for stem, names in _by_stem(fit, "parameter").items():
        if len(names) > 1:
            last = [fit[f"parameter_{key}"].sel(parameter=names).values[-1] for key in _BAND]
            panels.append((f"{stem}: means and 68% intervals", partial(_draw_intervals, names, last)))
        else:
            draw = partial(_draw_posterior, fit.sel(parameter=names[0]), model, names[0])
            panels.append((f"{names[0]}, given all the data", draw))
    return panels


def _past_panels(fit: xr.Dataset) -> list[Panel]:
    end = float(fit["time"][-1])
    panels: list[Panel] = []
    for time in (each for each in np.asarray(fit.coords.get("past_time", [])) if each <= end):
        past, when = fit.sel(past_time=time), f"at time {time:g}, seen from {end:g}"
        for stem, names in _by_stem(fit, "species").items():
            if len(names) > 1:
                mean, sd = (past[key].sel(species=names).values for key in ("past_mean", "past_sd"))
                draw = partial(_draw_intervals, names, [mean, mean - sd, mean + sd])
                panels.append((f"{stem} ± sd {when}", draw))
            else:
                draw = partial(_draw_pmf, past["past_pmf"].sel(species=names[0]), names[0])
                panels.append((f"{names[0]} {when}", draw))
    return panels


def _draw_intervals(names: list[str], centre_and_ends: list[np.ndarray], ax: Axes) -> None:
    indexed.draw_intervals(ax, names, *centre_and_ends)


def _look_of_estimates(fit: xr.Dataset) -> dict[str, Any]:
    """Return an estimate's `label` and `steps`. It is a step function only if jumps were observed."""
    label = "smoothed mean" if fit.attrs.get("smoothed") else "filter's mean"
    return {"label": label, "steps": bool(fit["jumps"] > 0)}


def _draw_band(ax: Axes, fit: xr.Dataset, mean: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> None:
    style.band(ax, fit["time"].values, mean, lower, upper, **_look_of_estimates(fit))


def _draw_observed(fit: xr.Dataset, model: Model, ax: Axes) -> None:
    counts = fit["data_value"].sel(column=list(model.observed)).dropna("data_time")
    rows = thinned(counts.sizes["data_time"])
    draw_counts(
        ax,
        np.append(counts["data_time"].values[rows], fit["time"][-1]),
        counts.values[[*rows, rows[-1]]],
        model.observed,
    )


def _expected_reading(fit: xr.Dataset, model: Model, name: str) -> list[np.ndarray]:
    """Return the mean of a reading's measurement model at the estimated state, and the ends of its band.

    The band has a width only if that mean depends on a single hidden quantity, whose interval then gives it.
    The list is empty if it depends on a value that the result does not hold, such as an input.
    """
    expected, times = model.readings[name].mean, fit["time"].values
    used = names_in(expected)
    hidden = {each: [fit[key].sel(species=each).values for key in _BAND] for each in used & {*model.hidden}}
    for each in (each for each in model.derived if changing(each) in used):  # a real-valued state
        hidden[changing(each)] = [fit[f"derived_{key}"].sel(quantity=each).values for key in _BAND]
    values: dict[str, Any] = {
        each: model.parameters[each] for each in used & model.parameters.keys() - {*model.inputs}
    }
    values |= {each: fit["parameter_mean"].sel(parameter=each).values[-1] for each in used & {*model.priors}}
    for each in used & {*model.observed}:
        observed = fit["data_value"].sel(column=each).dropna("data_time")
        values[each] = observed.values[np.searchsorted(observed["data_time"].values, times, side="right") - 1]
    if not used <= {CLOCK, *values, *hidden}:
        return []
    states = ({each: band[part] for each, band in hidden.items()} for part in range(len(_BAND)))
    curves = [
        np.broadcast_to(evaluate(expected, {**values, **each, CLOCK: times}), times.shape) for each in states
    ]
    return curves if len(hidden) == 1 else curves[:1] * len(_BAND)


def _draw_indexed_readings(fit: xr.Dataset, model: Model, names: list[str], ax: Axes) -> None:
    colours = indexed.colours_with_key(ax, names)
    curves = [_expected_reading(fit, model, name) for name in names]
    if all(curves):
        indexed.draw_curves(ax, fit["time"].values, curves, colours, **_look_of_estimates(fit))
    indexed.draw_dots(ax, fit["data_time"].values, fit["data_value"].sel(column=names).values.T, colours)
    ax.set_ylabel(split_name(names[0])[0])


def _draw_indexed_estimates(fit: xr.Dataset, prefix: str, names: list[str], ax: Axes) -> None:
    bands = np.array([fit[prefix + key].values for key in _BAND])  # (statistic, time, element)
    if fit.sizes["time"] == 1:
        indexed.draw_intervals(ax, names, *bands[:, 0])
        return
    colours = indexed.colours_with_key(ax, names)
    indexed.draw_curves(ax, fit["time"].values, np.moveaxis(bands, -1, 0), colours, **_look_of_estimates(fit))
    ax.set_ylabel(split_name(names[0])[0])


def _draw_reading(fit: xr.Dataset, model: Model, name: str, ax: Axes) -> None:
    """Draw one column of readings, over what the estimated state leads one to expect."""
    if curves := _expected_reading(fit, model, name):
        _draw_band(ax, fit, *curves)
    style.dots(ax, fit["data_time"].values, fit["data_value"].sel(column=name).values, "readings")
    if "data_low" in fit:
        ends = (fit[end].sel(column=name).values for end in ("data_low", "data_high"))
        style.ranges(ax, fit["data_time"].values, *ends)
    ax.set(xlabel="time", ylabel=name)
    ax.margins(x=0.02)


def _draw_estimate(fit: xr.Dataset, prefix: str, name: str, ax: Axes) -> None:
    """Draw the mean and the 68% band of a hidden species or, with `prefix` "derived_", a derived quantity."""
    if fit.sizes["time"] == 1 and not prefix:  # as for a snapshot at steady state
        _draw_pmf(fit["pmf"], name, ax)
        return
    _draw_band(ax, fit, *(fit[prefix + key].values for key in _BAND))
    ax.set_ylabel(name if prefix else f"count of {name}")
    if not prefix:
        style.whole_ticks(ax.yaxis)


def _draw_pmf(pmf: xr.DataArray, name: str, ax: Axes) -> None:
    probabilities = pmf.values
    visible = probabilities > _MIN_VISIBLE_PROBABILITY * probabilities.max()
    ax.bar(pmf["count"].values[visible], probabilities[visible], color=style.SKY)
    ax.set(xlabel=f"count of {name}", ylabel="probability")
    style.whole_ticks(ax.xaxis)


def _draw_posterior(fit: xr.Dataset, model: Model | None, name: str, ax: Axes) -> None:
    """Draw a parameter's posterior over its prior: the exact density if there is one, else a smoothed one."""
    samples, weights = fit["parameter_sample"].values, fit["sample_weight"].values
    low, high = np.quantile(
        samples, [_POSTERIOR_TAIL, 1 - _POSTERIOR_TAIL], weights=weights, method="inverted_cdf"
    )
    if "parameter_density" in fit:
        nodes, first = np.unique(samples, return_index=True)
        shown = (nodes >= low) & (nodes <= high)
        ax.fill_between(
            nodes[shown], fit["parameter_density"].values[first][shown], color=style.SKY, label="posterior"
        )
    else:
        bounds = [model.priors[name].lowest, model.priors[name].highest] if model else [-np.inf, np.inf]
        points, density = smooth_density(samples, weights, np.array([low, high]), np.array(bounds))
        ax.fill_between(points, density, color=style.SKY, linewidth=0, label="posterior")
    ax.set(xlabel=f"value of {name}", ylabel="density", ylim=(0, ax.get_ylim()[1]))
    if low < high:
        ax.set_xlim(low, high)
    if model:
        grid = np.linspace(low, high, _PRIOR_POINTS)
        ax.plot(grid, model.priors[name].density(grid), ":", color="black", label="prior")
