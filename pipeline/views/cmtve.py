"""Report the total variation between the particle filter and the exact filter.

This is the report's view of `kinds.cmtve`, which defines the mean total variation error (MTVE) and its
form conditional on one observed path (CMTVE). With one number of particles, the figure shows an estimated
distribution over the exact one. With several, it shows the error against the number of particles N, which
should fall as N^(-1/2).
"""

import itertools
import math
from collections.abc import Sequence

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from crnpf import measures
from crnpf.measures import Estimate
from crnpf.plots import style

from ..store.reader import Store
from .summaries import by_target, for_panels, without_nan
from .table import Cell, Table

_NEGLIGIBLE_ERROR = 1e-12  # an error below this is rounding, and has no slope
_MIN_VISIBLE_PROBABILITY = 3e-4  # relative to the largest; a smaller bar could not be seen
_GUIDE_OFFSET = 1.4  # lifts the line of slope -1/2 clear of the measured curve


def _measure(store: Store) -> str:
    return "MTVE" if store.config["experiment"]["fresh_paths"] else "CMTVE"


def _errors(data: xr.Dataset) -> list[Estimate]:
    """Return one target's mean total variation over the trials, for each number of particles."""
    return [
        measures.mean(without_nan(at_size)) for at_size in data["total_variation"].transpose("particles", ...)
    ]


def headline(store: Store) -> dict[str, Estimate]:
    """Return the CMTVE or the MTVE of the first target, with the largest number of particles."""
    return {_measure(store).lower(): _errors(store.data.isel(target=0))[-1]}


def error_of_independent_draws(data: xr.Dataset, size: int) -> float:
    """Return the expected total variation of `size` independent draws from the exact distribution.

    This is the error of a filter whose particles are independent and equally weighted. The number K of draws
    at a count with probability p is binomial(n, p), and de Moivre's formula gives its mean absolute
    deviation:

        E|K - n p| = 2 m (1 - p) P(K = m),   where m = floor(n p) + 1.

    The result is the sum of that over the counts, divided by n.
    """
    from scipy import stats

    pmf = without_nan(data["exact_law"].isel(trial=0))
    if not pmf.size:
        return math.nan
    above = np.floor(size * pmf) + 1
    return float((2 * above * (1 - pmf) * stats.binom.pmf(above, size, np.minimum(pmf, 1))).sum() / size)


def slope(data: xr.Dataset) -> Estimate:
    """Return the least-squares slope of log error against log particles.

    Its interval comes from the delta method, since the runs with different numbers of particles are
    independent.
    """
    value, low, high = np.array(_errors(data)).T
    if not (value > _NEGLIGIBLE_ERROR).all():
        return Estimate(math.nan, math.nan, math.nan)
    centred = np.log(data["particles"].values) - np.log(data["particles"].values).mean()
    weights = centred / (centred @ centred)
    fitted = float(weights @ np.log(value))
    half_width = float(np.linalg.norm(weights * (high - low) / 2 / value))
    return Estimate(fitted, fitted - half_width, fitted + half_width)


def ratio(top: Estimate, bottom: Estimate) -> Estimate:
    """Return the ratio of two independent positive estimates, with its interval from the delta method."""
    if not (top.value > 0 and bottom.value > 0):
        return Estimate(math.nan, math.nan, math.nan)
    value = top.value / bottom.value
    half_width = value * math.hypot(top.high / top.value - 1, bottom.high / bottom.value - 1)
    return Estimate(value, value - half_width, value + half_width)


def tables(stores: Sequence[Store]) -> list[Table]:
    """Tabulate the errors and, where they apply, the slopes and the ratios between filters."""
    rows: list[list[Cell]] = []
    slopes: list[list[Cell]] = []
    for store, target, data in by_target(stores):
        problem: list[Cell] = [store.labels["model"], store.labels["filter"], target]
        for size, error, collapsed in zip(
            data["particles"].values, _errors(data), data["collapsed"].sum("trial").values, strict=True
        ):
            reference = error_of_independent_draws(data, size) if _measure(store) == "CMTVE" else None
            rows.append([*problem, int(size), error, reference, data.sizes["trial"], int(collapsed)])
        if data.sizes["particles"] > 1:
            slopes.append([*problem, slope(data)])
    header = [
        "model",
        "filter",
        "species",
        "particles",
        _measure(stores[0]),
        "independent draws",
        "trials",
        "collapsed",
    ]
    found = [Table(header, rows), Table([*header[:3], "slope"], slopes, "slopes"), _comparison(stores)]
    return [table for table in found if table.rows]


def _comparison(stores: Sequence[Store]) -> Table:
    """Tabulate the ratio of the errors for each pair of stores that differ only in their filter."""
    rows: list[list[Cell]] = []
    for first, second in itertools.combinations(stores, 2):
        if all(
            first.config[key] == second.config[key] for key in ("experiment", "model", "particles", "t_end")
        ):
            errors = [_errors(store.data.isel(target=0)) for store in (second, first)]
            names = f"{second.labels['filter']} / {first.labels['filter']}"
            sizes = first.data["particles"].values
            rows += [
                [first.labels["model"], names, int(size), ratio(*pair)]
                for size, *pair in zip(sizes, *errors, strict=True)
            ]
    return Table(["model", "filters", "particles", f"ratio of {_measure(stores[0])}"], rows, "ratios")


def figure(stores: Sequence[Store]) -> Figure:
    """Draw the convergence if several numbers of particles were run, and otherwise the distributions."""
    return (
        _convergence_figure(stores) if stores[0].data.sizes["particles"] > 1 else _distribution_figure(stores)
    )


def _distribution_figure(stores: Sequence[Store]) -> Figure:
    shown = for_panels(stores)
    fig, axes = style.panels([f"{target} at time {store.config['t_end']:g}" for store, target, _ in shown])
    for ax, (store, target, data) in zip(axes, shown, strict=False):
        counts, exact, estimate = (data[name].values[0] for name in ("count", "exact_law", "estimated_law"))
        visible = np.fmax(exact, estimate) > _MIN_VISIBLE_PROBABILITY * np.nanmax(exact, initial=0)
        label = f"filter, {store.config['particles']:,} particles"
        ax.bar(counts[visible], estimate[visible], width=0.8, color=style.SKY, label=label)
        ax.plot(
            counts[visible], exact[visible], ".-", color="black", linewidth=0.9, markersize=3, label="exact"
        )
        ax.set(xlabel=f"count of {target}", ylabel="probability")
        style.whole_ticks(ax.xaxis)
        style.legend_below(ax)
    return fig


def _convergence_figure(stores: Sequence[Store]) -> Figure:
    models = list(dict.fromkeys(store.labels["model"] for store in stores))
    groups = [[store for store in stores if store.labels["model"] == model] for model in models]
    fig, axes = style.panels([f"{group[0].labels['model']}: {group[0].targets[0]}" for group in groups])
    for ax, group in zip(axes, groups, strict=False):
        sizes = group[0].data["particles"].values
        for index, store in enumerate(group):
            data = store.data.isel(target=0)
            style.error_bars(
                ax,
                data["particles"],
                _errors(data),
                index,
                label=f"{store.labels['filter']}: slope {slope(data).value:.2f}",
            )
        start = _errors(group[0].data.isel(target=0))[0].value
        if start > 0:
            ax.plot(
                sizes,
                _GUIDE_OFFSET * start * np.sqrt(sizes[0] / sizes),
                ":",
                color=style.GREY,
                label="slope -1/2",
            )
            style.log_scale(ax, "y")
        style.log_scale(ax, "x")
        ax.set(xlabel="particles", ylabel=_measure(group[0]))
        style.legend_below(ax, 2)
    return fig
