"""The sampler's posterior beside the exact one and the filter's, on the same path."""

from collections.abc import Sequence

import xarray as xr
from matplotlib.figure import Figure

from crnpf.plots import style

from ..store.reader import Store
from .posterior import curve, finish_panel, headline, histogram
from .table import Cell, Table
from .trials import by_target, panel_title

__all__ = ["figure", "headline", "tables"]

_NAMES = {"infer": "infer", "exact": "exact", "particle": "the paper's filter"}


def _methods(store: Store, target: str, beside: Sequence[Store]) -> dict[str, xr.Dataset]:
    def path(each: Store) -> list[object]:
        return [each.config["experiment"]["stream"], *map(each.config.get, ("model", "seed", "t_end"))]

    same = [each for each in (store, *beside) if path(each) == path(store) and target in each.targets]
    return {each.config["filter"]["method"]: each.data.sel(target=target) for each in same}


def tables(stores: Sequence[Store], beside: Sequence[Store]) -> list[Table]:
    rows: list[list[Cell]] = [
        [
            target,
            float(data["time"][-1]),
            _NAMES[method],
            *(float(data[name][0, -1]) for name in ("truth", "mean", "sd", "distinct")),
        ]
        for store, target, _ in by_target(stores)
        for method, data in _methods(store, target, beside).items()
    ]
    return [Table(["target", "T", "method", "truth", "mean", "sd", "effective draws"], rows)]


def figure(stores: Sequence[Store], beside: Sequence[Store]) -> Figure:
    shown = by_target(stores)
    drawn, axes = style.panels(
        [
            f"{panel_title(store, target, stores)} at T = {store.config['t_end']:g}"
            for store, target, _ in shown
        ],
        height=3.6,
    )
    for ax, (store, target, ours) in zip(axes, shown, strict=False):
        for method, data in _methods(store, target, beside).items():
            if method == "exact":
                ax.plot(*curve(data, -1), color=style.BLUE, label=_NAMES[method], zorder=3)
            else:
                colour = style.SKY if method == "infer" else style.VERMILION
                ax.stairs(*histogram(data, -1), fill=method == "infer", color=colour, label=_NAMES[method])
        mean, sd = (float(ours[name][0, -1]) for name in ("mean", "sd"))
        ax.set_xlim(mean - 5 * sd, mean + 5 * sd)
        finish_panel(ax, store, target, ours)
    return drawn
