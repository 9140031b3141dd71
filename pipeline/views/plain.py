"""Report the mean of each variable over the trials, for a kind of experiment with no view of its own.

`find_view` falls back on this module, so a new kind gets a table and can be swept without further code.
"""

from collections.abc import Sequence

from crnpf import measures
from crnpf.measures import Estimate

from ..store.reader import Store
from .summaries import without_nan
from .table import Cell, Table


def headline(store: Store) -> dict[str, Estimate]:
    """Average each variable over its other dimensions within a trial, and then over the trials."""
    return {
        str(name): measures.mean(without_nan(values.mean(values.dims[1:])))
        for name, values in store.data.items()
    }


def tables(stores: Sequence[Store]) -> list[Table]:
    """Tabulate the means of `headline`, with a row for each store and variable."""
    rows: list[list[Cell]] = [
        [store.title, name, estimate] for store in stores for name, estimate in headline(store).items()
    ]
    return [Table(["problem", "variable", "mean"], rows)]
