"""Statistics over the trials of a store, and other helpers that the views share.

The statistics return an `Estimate` from `crnpf.measures`: a value with an interval of about 95%. A *target*
is a hidden species or an unknown parameter that the trials estimate.
"""

import math
from collections.abc import Sequence

import numpy as np
import xarray as xr

from crnpf import measures
from crnpf.measures import Estimate
from crnpf.model.subscripts import by_stem
from crnpf.plots.style import MAX_PANELS

from ..store.reader import Store


def by_target(stores: Sequence[Store]) -> list[tuple[Store, str, xr.Dataset]]:
    """Return (store, target, the store's data for that target) for every target of every store."""
    return [(store, target, store.data.sel(target=target)) for store in stores for target in store.targets]


def for_panels(stores: Sequence[Store]) -> list[tuple[Store, str, xr.Dataset]]:
    """Like `by_target`. If a figure cannot hold them all, each indexed quantity's first elements lead."""
    shown = by_target(stores)
    if len(shown) <= MAX_PANELS:
        return shown
    ranks = []
    for store in stores:
        rank_of = {name: rank for names in by_stem(store.targets).values() for rank, name in enumerate(names)}
        ranks += [rank_of[target] for target in store.targets]
    return [shown[at] for at in np.argsort(ranks, kind="stable")]


def without_nan(values: xr.DataArray) -> np.ndarray:
    """Return the values that are not NaN, as a flat array.

    This drops padding, and also the trials in which the filter collapsed. The kinds that allow a collapse
    mark it in their variable `collapsed`, which their tables count.
    """
    return values.values[~np.isnan(values.values)]


def point_errors(data: xr.Dataset) -> dict[str, Estimate]:
    """Return the L2 error and the bias of `estimate` against `truth`, over the trials."""
    errors = without_nan(data["estimate"] - data["truth"])
    return {"l2": measures.l2_error(errors), "bias": measures.bias(errors)}


def proportion(hits: np.ndarray) -> Estimate:
    """Return the fraction of `hits` that are true, with Wilson's score interval at z = 2.

    For n trials and a fraction p, its ends are (n p + 2 +- 2 sqrt(n p (1 - p) + 1)) / (n + 4). Unlike the
    normal interval, it stays within 0 and 1, and never shrinks to a point.
    """
    if not hits.size:
        return measures.mean(hits)
    count = hits.size
    value = float(hits.mean())
    centre = count * value + 2
    half_width = 2 * math.sqrt(count * value * (1 - value) + 1)
    return Estimate(value, (centre - half_width) / (count + 4), (centre + half_width) / (count + 4))


def axis_label(store: Store, target: str) -> str:
    """Return "count of TARGET" for a species, and else "value of TARGET"."""
    return f"count of {target}" if store.is_count(target) else f"value of {target}"


def panel_title(store: Store, target: str, stores: Sequence[Store]) -> str:
    """Return the target's name, preceded by the store's title if the figure shows several problems."""
    several = len({(each.labels["model"], each.labels["label"]) for each in stores}) > 1
    return f"{store.title}: {target}" if several else target


def matching_store(store: Store, others: Sequence[Store]) -> Store | None:
    """Return the store among `others` whose trials ran on the same simulated paths, or None."""

    def paths(each: Store) -> list[object]:
        experiment = each.config["experiment"]
        return [
            experiment["stream"],
            experiment.get("times") or [],
            each.targets,
            *map(each.config.get, ("model", "seed", "t_end", "interval")),
        ]

    return next((other for other in others if paths(other) == paths(store)), None)
