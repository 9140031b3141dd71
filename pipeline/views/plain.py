"""The view of a kind that has none of its own: the mean of each variable over the trials."""

from collections.abc import Sequence

from crnpf import measures
from crnpf.measures import Estimate

from ..store.reader import Store
from .table import Cell, Table
from .trials import finished


def headline(store: Store) -> dict[str, Estimate]:
    return {
        str(name): measures.mean(finished(values.mean(values.dims[1:])))
        for name, values in store.data.items()
    }


def tables(stores: Sequence[Store]) -> list[Table]:
    rows: list[list[Cell]] = [
        [store.title, name, estimate] for store in stores for name, estimate in headline(store).items()
    ]
    return [Table(["problem", "variable", "mean"], rows)]
