"""An estimated law over the exact one or, with a ladder, the error against the number of particles."""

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
from .table import Cell, Table
from .trials import by_target, finished


def _measure(store: Store) -> str:
    return "MTVE" if store.config["experiment"]["fresh_paths"] else "CMTVE"


def _errors(data: xr.Dataset) -> list[Estimate]:
    return [measures.mean(finished(rung)) for rung in data["total_variation"].transpose("particles", ...)]


def headline(store: Store) -> dict[str, Estimate]:
    return {_measure(store).lower(): _errors(store.data.isel(target=0))[-1]}


def independent_draws(data: xr.Dataset, size: int) -> float:
    """The mean total variation of `size` independent draws from the exact law, by de Moivre's formula."""
    from scipy import stats

    law = finished(data["exact_law"].isel(trial=0))
    above = np.floor(size * law) + 1
    return (
        float((2 * above * (1 - law) * stats.binom.pmf(above, size, np.minimum(law, 1))).sum() / size)
        if law.size
        else math.nan
    )


def slope(data: xr.Dataset) -> Estimate:
    """Of log error against log particles, by least squares. The rungs are independent."""
    value, low, high = np.array(_errors(data)).T
    if not (value > 1e-12).all():
        return Estimate(math.nan, math.nan, math.nan)
    centred = np.log(data["particles"].values) - np.log(data["particles"].values).mean()
    weights = centred / (centred @ centred)
    fitted, reach = float(weights @ np.log(value)), float(np.linalg.norm(weights * (high - low) / 2 / value))
    return Estimate(fitted, fitted - reach, fitted + reach)


def ratio(top: Estimate, bottom: Estimate) -> Estimate:
    if not (top.value > 0 and bottom.value > 0):
        return Estimate(math.nan, math.nan, math.nan)
    value = top.value / bottom.value
    reach = value * math.hypot(top.high / top.value - 1, bottom.high / bottom.value - 1)
    return Estimate(value, value - reach, value + reach)


def tables(stores: Sequence[Store]) -> list[Table]:
    rows: list[list[Cell]] = []
    slopes: list[list[Cell]] = []
    for store, target, data in by_target(stores):
        problem: list[Cell] = [store.labels["model"], store.labels["filter"], target]
        for size, error, collapsed in zip(
            data["particles"].values, _errors(data), data["collapsed"].sum("trial").values, strict=True
        ):
            reference = independent_draws(data, size) if _measure(store) == "CMTVE" else None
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
    return _ladders(stores) if stores[0].data.sizes["particles"] > 1 else _laws(stores)


def _laws(stores: Sequence[Store]) -> Figure:
    shown = by_target(stores)
    drawn, axes = style.panels([f"{target} at time {store.config['t_end']:g}" for store, target, _ in shown])
    for ax, (store, target, data) in zip(axes, shown, strict=False):
        counts, exact, estimate = (data[name].values[0] for name in ("count", "exact_law", "estimated_law"))
        visible = np.fmax(exact, estimate) > 3e-4 * np.nanmax(exact, initial=0)
        label = f"filter, {store.config['particles']:,} particles"
        ax.bar(counts[visible], estimate[visible], width=0.8, color=style.SKY, label=label)
        ax.plot(
            counts[visible], exact[visible], ".-", color="black", linewidth=0.9, markersize=3, label="exact"
        )
        ax.set(xlabel=f"count of {target}", ylabel="probability")
        style.whole_ticks(ax.xaxis)
        style.legend_below(ax)
    return drawn


def _ladders(stores: Sequence[Store]) -> Figure:
    models = list(dict.fromkeys(store.labels["model"] for store in stores))
    groups = [[store for store in stores if store.labels["model"] == model] for model in models]
    drawn, axes = style.panels([f"{group[0].labels['model']}: {group[0].targets[0]}" for group in groups])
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
        if (start := _errors(group[0].data.isel(target=0))[0].value) > 0:
            ax.plot(sizes, 1.4 * start * np.sqrt(sizes[0] / sizes), ":", color=style.GREY, label="slope -1/2")
            style.log_scale(ax, "y")
        style.log_scale(ax, "x")
        ax.set(xlabel="particles", ylabel=_measure(group[0]))
        style.legend_below(ax, 2)
    return drawn
