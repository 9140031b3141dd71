"""Report a simulation-based calibration: the ranks of the true values among the posterior draws.

If the posterior is correct, the rank is uniform on [0, 1], and a central interval contains the truth as often
as its level says. The table gives that coverage and the p-value of a Kolmogorov-Smirnov test of uniformity.
The figure is the histogram of the ranks. This is the report's view of `kinds.calibration`, which cites the
method.
"""

from collections.abc import Sequence

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from crnpf.measures import Estimate
from crnpf.plots import style

from ..store.reader import Store
from .summaries import by_target, for_panels, panel_title, point_errors, proportion
from .table import Cell, Table

LEVELS = (0.68, 0.95)  # of the central intervals whose coverage is reported
_TRIALS_PER_BIN = 20  # on average, so that a bar's height is not mostly noise
_MIN_BINS = 2
_MAX_BINS = 20  # more would only make the bars noisier


def _coverage(data: xr.Dataset, level: float) -> Estimate:
    """Return the fraction of trials whose central interval at this level contains the truth."""
    return proportion(np.abs(data["rank"].values - 0.5) <= level / 2)


def headline(store: Store) -> dict[str, Estimate]:
    """Return the coverage, and the L2 error and bias of the posterior mean, for the first target."""
    first = store.data.isel(target=0)
    coverage = {"coverage_95": _coverage(first, 0.95), "coverage_68": _coverage(first, 0.68)}
    return coverage | point_errors(first)


def tables(stores: Sequence[Store]) -> list[Table]:
    """Tabulate each target's coverage, the test of uniform ranks, and the trials that missed their `ess`."""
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
    """Draw each target's histogram of ranks, with the binomial 95% range of a bar under uniformity."""
    from scipy import stats

    shown = for_panels(stores)
    fig, axes = style.panels([panel_title(store, target, stores) for store, target, _ in shown])
    for ax, (_, _, data) in zip(axes, shown, strict=False):
        trials = data.sizes["trial"]
        bins = int(np.clip(trials // _TRIALS_PER_BIN, _MIN_BINS, _MAX_BINS))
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
    return fig
