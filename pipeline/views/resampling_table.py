"""The errors of each resampling rule."""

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
from .trials import by_target, finished, point_errors


def share_resampled(data: xr.Dataset) -> Estimate:
    """The percentage of all jumps, with the interval of a ratio of two means."""
    resampled, jumps = (
        finished(data["jumps_resampled"]),
        finished(data["jumps"].where(data["collapsed"] == 0)),
    )
    if not jumps.sum():
        return Estimate(math.nan, math.nan, math.nan)
    share = resampled.sum() / jumps.sum()
    residual = measures.mean((resampled - share * jumps) / jumps.mean())
    reach = residual.high - residual.value
    return Estimate(*(float(100 * (share + offset)) for offset in (0, -reach, reach)))


def headline(store: Store) -> dict[str, Estimate]:
    first = store.data.isel(target=0)
    return {f"{rule}_l2": point_errors(first.sel(rule=rule))["l2"] for rule in first["rule"].values}


def tables(stores: Sequence[Store]) -> list[Table]:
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
    shown = by_target(stores)
    drawn, axes = style.panels(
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
    return drawn
