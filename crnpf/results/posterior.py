"""The groups of a posterior that go by the rows of the data: what was observed, and what was simulated.

They follow ArviZ's layout, with the rows of all the series along one dimension, `row`. `crnpf.infer` puts
them into its result, and the pipeline stores the observed rows.
"""

import numpy as np
import xarray as xr

from ..model.model import Model
from ..observations.rows import data_rows
from ..problem.problem import Problem
from .variables import GROUP, INDIVIDUALS, column_variable, input_coordinate, range_coordinates

CHAINS = 4  # as ArviZ's diagnostics expect
_LARGEST_EXACT = 2**53  # of the whole numbers that a float can hold


def observed_data(problem: Problem) -> xr.Dataset:
    """Return each observed species and reading along `row`. A range is NaN, and coordinates have its ends."""
    model = problem.model
    parts = [data_rows(schedule) for schedule in problem.schedules]
    times, values, ranges, inputs = map(np.concatenate, zip(*parts, strict=True))

    def of_each_rows_series(attribute: str, kind: type) -> np.ndarray:
        by_series: np.ndarray = np.array([getattr(data, attribute) for data in problem.series], kind)
        return np.repeat(by_series, [part.times.size for part in parts])

    coords = {"time": times}
    if len(parts) > 1:
        coords["series"] = of_each_rows_series("label", object)
    if any(data.is_snapshot for data in problem.series):
        coords[INDIVIDUALS] = of_each_rows_series("copies", int) * of_each_rows_series("is_snapshot", int)
        coords[GROUP] = of_each_rows_series("group", object)
    coords |= {input_coordinate(name): column for name, column in zip(model.inputs, inputs.T, strict=True)}
    variables = [column_variable(name) for name in (*model.observed, *model.readings)]
    for column, name in enumerate(variables):
        if not np.isnan(ranges[:, column]).all():
            coords |= zip(range_coordinates(name), ranges[:, column].T, strict=True)
    return xr.Dataset(
        {name: ("row", column) for name, column in zip(variables, values.T, strict=True)},
        {name: ("row", coordinate) for name, coordinate in coords.items()},
    )


def with_whole_counts(model: Model, rows: xr.Dataset) -> xr.Dataset:
    """Make integers of the columns that hold counts, as ArviZ's checks for counts need. NaN prevents that."""
    names = [
        *model.observed,
        *(name for name, reading in model.readings.items() if not reading.is_continuous),
    ]
    columns = {name: rows[name] for name in map(column_variable, names)}
    return rows.assign(
        {
            name: column.astype(np.int64)
            for name, column in columns.items()
            if (np.abs(column.values) < _LARGEST_EXACT).all() and not (column.values % 1).any()
        }
    )


def simulated_data(rows: xr.Dataset, simulated: np.ndarray, draws: np.ndarray) -> xr.Dataset:
    """Label data that were `simulated` at these `rows`, for the `draws` at these positions of each chain.

    `simulated` is (chain and draw, row, column). Each variable of the result is (chain, draw, row).
    """
    columns = np.moveaxis(simulated.reshape(CHAINS, draws.size, *simulated.shape[1:]), -1, 0)
    return xr.Dataset(
        {
            name: (("chain", "draw", "row"), column)
            for name, column in zip(rows.data_vars, columns, strict=True)
        },
        {**rows.coords, "chain": np.arange(CHAINS), "draw": draws},
    )
