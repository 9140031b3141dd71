"""Where the truth ranks among the posterior's draws, and how often its intervals hold it."""

from collections.abc import Sequence

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from crnpf.measures import Estimate
from crnpf.plots import style

from ..store.reader import Store
from .table import Cell, Table
from .trials import by_target, panel_title, point_errors, share

LEVELS = (0.68, 0.95)


def _coverage(data: xr.Dataset, level: float) -> Estimate:
    return share(np.abs(data["rank"].values - 0.5) <= level / 2)


def headline(store: Store) -> dict[str, Estimate]:
    first = store.data.isel(target=0)
    return {"coverage_95": _coverage(first, 0.95), "coverage_68": _coverage(first, 0.68)} | point_errors(
        first
    )


def tables(stores: Sequence[Store]) -> list[Table]:
    from scipy import stats

    rows: list[list[Cell]] = [
        [
            store.labels["model"],
            target,
            *(_coverage(data, level) for level in LEVELS),
            float(stats.kstest(data["rank"].values, "uniform").pvalue),
            point_errors(data)["l2"],
            data.sizes["trial"],
            int(data["doubtful"].sum()),
        ]
        for store, target, data in by_target(stores)
    ]
    intervals = [f"{level:.0%} interval holds the truth" for level in LEVELS]
    return [
        Table(["model", "target", *intervals, "p of uniform ranks", "L2 error", "trials", "fell short"], rows)
    ]


def figure(stores: Sequence[Store]) -> Figure:
    from scipy import stats

    shown = by_target(stores)
    drawn, axes = style.panels([panel_title(store, target, stores) for store, target, _ in shown])
    for ax, (_, _, data) in zip(axes, shown, strict=False):
        trials = data.sizes["trial"]
        bins = int(np.clip(trials // 20, 2, 20))
        ax.stairs(
            *np.histogram(data["rank"].values, bins, (0, 1)), fill=True, color=style.SKY, label="trials"
        )
        for index, edge in enumerate(stats.binom.interval(0.95, trials, 1 / bins)):
            ax.axhline(
                edge,
                color="black",
                linestyle=":",
                linewidth=1,
                label=None if index else "95% range of a bar, if exact",
            )
        ax.set(xlabel="share of the draws below the truth", ylabel="trials", xlim=(0, 1))
        style.legend_below(ax)
    return drawn
