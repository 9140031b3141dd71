"""Equal columns of a table."""

import numpy as np


def distinct_columns(table: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct columns, and the position of each column among them; np.unique is slower."""
    order = np.lexsort(table) if len(table) else np.arange(table.shape[1])
    is_new = np.ones(order.size, bool)
    is_new[1:] = (table[:, order[1:]] != table[:, order[:-1]]).any(axis=0)
    positions = np.empty(order.size, np.int64)
    positions[order] = np.cumsum(is_new) - 1
    return table[:, order[is_new]], positions


def positions_of_each(which: np.ndarray) -> list[np.ndarray]:
    """For each of the numbers from 0 on, where it stands in `which`."""
    return np.split(np.argsort(which, kind="stable"), np.cumsum(np.bincount(which))[:-1])
