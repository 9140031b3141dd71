"""Report the L2 error and the bias of the particle filter under each resampling rule.

This is the report's view of `kinds.resampling_table`, and its table corresponds to Table 1 of Rathinam and Yu
(arXiv:2010.04346). Trials in which every particle died are counted separately, and left out of the errors.
"""

import math
from collections.abc import Sequence

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from crnpf import measures
from crnpf.measures import Estimate
from crnpf.plots import style

from ..store.reader import Store
from .summaries import by_target, for_panels, point_errors, without_nan
from .table import Cell, Table


def share_resampled(data: xr.Dataset) -> Estimate:
    """Return the percentage of observed jumps that were followed by resampling, pooled over the trials.

    It is a ratio of two means, so its interval comes from the delta method.
    """
    resampled = without_nan(data["jumps_resampled"])
    jumps = without_nan(data["jumps"].where(data["collapsed"] == 0))
    if not jumps.sum():
        return Estimate(math.nan, math.nan, math.nan)
    share = resampled.sum() / jumps.sum()
    residual = measures.mean((resampled - share * jumps) / jumps.mean())
    half_width = residual.high - residual.value
    return Estimate(*(float(100 * (share + offset)) for offset in (0, -half_width, half_width)))


def headline(store: Store) -> dict[str, Estimate]:
    """Return the L2 error of the first target under each rule."""
    first = store.data.isel(target=0)
    return {f"{rule}_l2": point_errors(first.sel(rule=rule))["l2"] for rule in first["rule"].values}


def tables(stores: Sequence[Store]) -> list[Table]:
    """Tabulate the errors and the frequency of resampling, for each problem, target and rule."""
    rows: list[list[Cell]] = []
    for store, target, data in by_target(stores):
        for rule in data["rule"].values:
            at = data.sel(rule=rule)
            counts = at.sizes["trial"], int(at["collapsed"].sum())
            rows.append(
                [
                    store.title,
                    target,
                    str(rule),
                    *point_errors(at).values(),
                    share_resampled(at).value,
                    *counts,
                ]
            )
    return [
        Table(
            ["problem", "target", "rule", "L2 error", "bias", "% of jumps resampled", "trials", "collapsed"],
            rows,
        )
    ]


def figure(stores: Sequence[Store]) -> Figure:
    """Draw a panel for each problem and target, with the L2 error under each rule."""
    shown = for_panels(stores)
    fig, axes = style.panels(
        [f"{store.title}: {target}" for store, target, _ in shown], columns=3, height=2.6
    )
    for ax, (_, _, data) in zip(axes, shown, strict=False):
        rules, collapsed = data["rule"].values, data["collapsed"].sum("trial").values
        errors = [point_errors(data.sel(rule=rule))["l2"] for rule in rules]
        style.error_bars(ax, np.arange(rules.size), errors, 0, linestyle="none")
        labels = [
            f"{rule}\n({lost:,.0f}\ncollapsed)" if lost else rule
            for rule, lost in zip(rules, collapsed, strict=True)
        ]
        ax.set_xticks(np.arange(rules.size), labels)
        ax.set(xlim=(-0.5, rules.size - 0.5), xlabel="resampling rule", ylabel="L2 error, 95% interval")
    return fig
