"""Report how the filter's error depends on the time between observations.

The stores are of the kind `point_error`. Those with an `interval` see the observed species without noise at
regular times, and one without it sees the same paths continuously. The error should approach that of
continuous observation as the interval shrinks. The preset snapshots selects this view with `page.view`.
"""

from collections.abc import Sequence

from matplotlib.figure import Figure

from crnpf import measures
from crnpf.measures import Estimate
from crnpf.plots import style

from ..store.reader import Store
from .point_error import headline
from .summaries import without_nan
from .table import Cell, Table

__all__ = ["figure", "headline", "tables"]


def _expected_error(store: Store) -> Estimate:
    """Return the root of the filter's mean variance, which estimates its L2 error with far less noise."""
    return measures.error_floor(without_nan(store.data["sd"].isel(target=0, time=-1) ** 2))


def _by_model(stores: Sequence[Store]) -> dict[str, list[Store]]:
    """Group the stores by model, each group from the longest interval down to continuous observation."""
    ordered = sorted(stores, key=lambda store: -store.config.get("interval", 0))
    return {
        name: [each for each in ordered if each.labels["model"] == name]
        for name in dict.fromkeys(each.labels["model"] for each in stores)
    }


def tables(stores: Sequence[Store]) -> list[Table]:
    """Tabulate the measured and the expected error for each model and interval."""
    rows: list[list[Cell]] = [
        [
            model,
            store.targets[0],
            store.config.get("interval", "continuous"),
            headline(store)["l2"],
            _expected_error(store),
            _expected_error(store).value / _expected_error(group[-1]).value,
            int(store.data["collapsed"].sum()),
        ]
        for model, group in _by_model(stores).items()
        for store in group
    ]
    return [
        Table(
            ["model", "target", "interval", "L2 error", "filter's sd", "sd over the last row's", "collapsed"],
            rows,
        )
    ]


def figure(stores: Sequence[Store]) -> Figure:
    """Draw the errors against the interval for each model, with those of continuous observation as lines."""
    groups = _by_model(stores)
    fig, axes = style.panels([f"{model}: {group[0].targets[0]}" for model, group in groups.items()], 3)
    for ax, group in zip(axes, groups.values(), strict=False):
        sampled = [store for store in group if "interval" in store.config]
        intervals = [store.config["interval"] for store in sampled]
        if sampled:
            style.error_bars(
                ax,
                intervals,
                [headline(store)["l2"] for store in sampled],
                0,
                linestyle="none",
                label="L2 error, 95% interval",
            )
            ax.plot(
                intervals,
                [_expected_error(store).value for store in sampled],
                color=style.VERMILION,
                label="filter's sd",
            )
            style.log_scale(ax, "x", subdivided=False)
        for store in (store for store in group if "interval" not in store.config):
            ax.axhline(
                headline(store)["l2"].value, color=style.BLUE, linestyle=":", label="L2 error, continuous"
            )
            ax.axhline(
                _expected_error(store).value,
                color=style.VERMILION,
                linestyle=":",
                label="filter's sd, continuous",
            )
        ax.set(xlabel="time between snapshots", ylabel="error at the final time" if ax is axes[0] else "")
    fig.legend(*axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=4)
    return fig
