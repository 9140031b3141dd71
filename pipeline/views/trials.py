"""Small steps from a store's trials to statistics."""

from collections.abc import Sequence

import numpy as np
import xarray as xr

from crnpf import measures
from crnpf.measures import Estimate

from ..store.reader import Store


def by_target(stores: Sequence[Store]) -> list[tuple[Store, str, xr.Dataset]]:
    return [(store, target, store.data.sel(target=target)) for store in stores for target in store.targets]


def finished(values: xr.DataArray) -> np.ndarray:
    """Without the collapsed trials, which every table counts apart."""
    return values.values[~np.isnan(values.values)]


def point_errors(data: xr.Dataset) -> dict[str, Estimate]:
    errors = finished(data["estimate"] - data["truth"])
    return {"l2": measures.l2_error(errors), "bias": measures.bias(errors)}


def quantity(store: Store, target: str) -> str:
    return f"value of {target}" if store.is_parameter(target) else f"count of {target}"


def panel_title(store: Store, target: str, stores: Sequence[Store]) -> str:
    several = len({(each.labels["model"], each.labels["label"]) for each in stores}) > 1
    return f"{store.title}: {target}" if several else target


def partner(store: Store, others: Sequence[Store]) -> Store | None:
    """The store among `others` whose trials ran on the same simulated paths."""

    def paths(each: Store) -> list[object]:
        experiment = each.config["experiment"]
        return [
            experiment["stream"],
            experiment.get("times") or [],
            each.targets,
            *map(each.config.get, ("model", "seed", "t_end")),
        ]

    return next((other for other in others if paths(other) == paths(store)), None)
