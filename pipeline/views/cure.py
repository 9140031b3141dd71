"""Compare a parameter's posterior from `crnpf.infer` with those from the exact and the particle filter.

A particle filter that carries a constant parameter in its particles loses distinct values of it at each
resampling, so its posterior degenerates on a long path. `crnpf.infer` computes a separate likelihood for each
value and does not have that fault, which is the cure that this view is named for.

The stores are of the kind `posterior`: those in `stores` used filter=infer, and those in `beside` used the
two filters on the same path. The preset infer07 selects this view with `page.view`.
"""

from collections.abc import Sequence

import xarray as xr
from matplotlib.figure import Figure

from crnpf.plots import style

from ..store.reader import Store
from .posterior import curve, finish_panel, headline, histogram
from .summaries import by_target, for_panels, panel_title
from .table import Cell, Table

__all__ = ["figure", "headline", "tables"]

_METHOD_LABELS = {"infer": "infer", "exact": "exact", "particle": "the paper's filter"}
_SD_SHOWN = 5  # the x axis extends this many posterior standard deviations on each side of the mean


def _results_by_method(store: Store, target: str, beside: Sequence[Store]) -> dict[str, xr.Dataset]:
    """Return the target's results by `filter.method`, from `store` and the stores with the same path."""

    def path(each: Store) -> list[object]:
        return [each.config["experiment"]["stream"], *map(each.config.get, ("model", "seed", "t_end"))]

    same = [each for each in (store, *beside) if path(each) == path(store) and target in each.targets]
    return {each.config["filter"]["method"]: each.data.sel(target=target) for each in same}


def tables(stores: Sequence[Store], beside: Sequence[Store]) -> list[Table]:
    """Tabulate each method's posterior mean, standard deviation and effective draws at the final time."""
    rows: list[list[Cell]] = [
        [
            target,
            float(data["time"][-1]),
            _METHOD_LABELS[method],
            *(float(data[name][0, -1]) for name in ("truth", "mean", "sd", "distinct")),
        ]
        for store, target, _ in by_target(stores)
        for method, data in _results_by_method(store, target, beside).items()
    ]
    return [Table(["target", "T", "method", "truth", "mean", "sd", "effective draws"], rows)]


def figure(stores: Sequence[Store], beside: Sequence[Store]) -> Figure:
    """Draw the three posteriors of each target at the final time, in one panel."""
    shown = for_panels(stores)
    fig, axes = style.panels(
        [
            f"{panel_title(store, target, stores)} at T = {store.config['t_end']:g}"
            for store, target, _ in shown
        ],
        height=3.6,
    )
    for ax, (store, target, ours) in zip(axes, shown, strict=False):
        for method, data in _results_by_method(store, target, beside).items():
            if method == "exact":
                ax.plot(*curve(data, -1), color=style.BLUE, label=_METHOD_LABELS[method], zorder=3)
            else:
                colour = style.SKY if method == "infer" else style.VERMILION
                ax.stairs(
                    *histogram(data, -1), fill=method == "infer", color=colour, label=_METHOD_LABELS[method]
                )
        mean, sd = (float(ours[name][0, -1]) for name in ("mean", "sd"))
        ax.set_xlim(mean - _SD_SHOWN * sd, mean + _SD_SHOWN * sd)
        finish_panel(ax, store, target, ours)
    return fig
