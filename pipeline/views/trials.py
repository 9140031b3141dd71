"""Small steps from a store's trials to statistics."""

import math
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


def share(hits: np.ndarray) -> Estimate:
    """Wilson's interval at two standard errors, which stays within 0 and 1 and never shrinks to a point."""
    if not hits.size:
        return measures.mean(hits)
    count, value = hits.size, float(hits.mean())
    centre, reach = count * value + 2, 2 * math.sqrt(count * value * (1 - value) + 1)
    return Estimate(value, (centre - reach) / (count + 4), (centre + reach) / (count + 4))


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
            *map(each.config.get, ("model", "seed", "t_end", "interval")),
        ]

    return next((other for other in others if paths(other) == paths(store)), None)
