"""Group the equal columns of a table, so that work on equal states or parameter values is done once."""

import numpy as np


def distinct_columns(table: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the distinct columns of a table, and the position of each original column among them.

    NaN counts as equal to itself here. Otherwise `np.unique` with an axis does the same, but more slowly.
    """
    order = np.lexsort(table) if len(table) else np.arange(table.shape[1])
    before, after = table[:, order[:-1]], table[:, order[1:]]
    is_same = (before == after) | (np.isnan(before) & np.isnan(after))
    is_new = np.ones(order.size, bool)
    is_new[1:] = ~is_same.all(axis=0)
    positions = np.empty(order.size, np.int64)
    positions[order] = np.cumsum(is_new) - 1
    return table[:, order[is_new]], positions


def positions_of_each(which: np.ndarray) -> list[np.ndarray]:
    """Return, for each group number from 0 on, the positions at which `which` has that number."""
    return np.split(np.argsort(which, kind="stable"), np.cumsum(np.bincount(which))[:-1])
