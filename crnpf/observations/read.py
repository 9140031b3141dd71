"""The verb `read_observations`."""

import os
import warnings
from pathlib import Path
from typing import TypeAlias

import numpy as np
import pandas as pd
import xarray as xr

from ..base import limits
from ..base.arguments import one_of
from ..base.errors import CrnpfWarning, InputError
from ..model.model import Model
from . import sources
from .dates import holds_dates, read_dates
from .numerals import decimal_mark, read_numbers
from .path import SNAPSHOT_NOTE, Observations, check_start, match_jumps, observed_path

Source: TypeAlias = str | os.PathLike[str] | pd.DataFrame | xr.Dataset | xr.DataArray


def read_observations(
    source: Source,
    model: Model,
    *,
    time_unit: str | None = None,
    date_format: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> Observations:
    """Read the path of the model's observed species from a CSV, TSV or xlsx file, or a table in memory.

    The keyword arguments settle what a file leaves open; an error asks for the one that it needs.
    """
    if not model.observed:
        raise InputError(
            "the model has no observed species; list them under `observed`, or give --observed NAME"
        )
    is_file = isinstance(source, str | os.PathLike)
    try:
        if isinstance(source, str | os.PathLike):
            columns = sources.from_file(Path(source), model, encoding, sheet)
        elif isinstance(source, xr.Dataset | xr.DataArray):
            columns = sources.from_dataset(source, model)
        elif isinstance(source, pd.DataFrame):
            columns = sources.from_frame(source, model)
        else:
            raise InputError(
                f"observations must be a file, a DataFrame or a Dataset, not {type(source).__name__}"
            )
        path = _interpret(columns, model, time_unit, date_format, decimal)
        check_start(path, model)
        match_jumps(
            path, {tuple(change) for change in model.stoichiometry(model.observed).tolist() if any(change)}
        )
    except InputError as error:
        named = is_file and str(source) not in str(error)
        raise InputError(f"{source}: {error}" if named else str(error)) from None
    if path.regular:
        warnings.warn(SNAPSHOT_NOTE, CrnpfWarning, stacklevel=2)
    return path


def _interpret(
    columns: sources.Columns,
    model: Model,
    time_unit: str | None,
    date_format: str | None,
    decimal: str | None,
) -> Observations:
    cells, rows = columns.cells, columns.rows
    if not rows.size:
        raise InputError("there are no rows below the header")
    dated = bool(date_format) or holds_dates(cells["time"][0], columns.time_label)
    numeric = [cells[name] for name in cells if name != "time" or not dated]
    mark = (
        one_of("decimal mark", decimal, (".", ","))
        if decimal
        else decimal_mark(numeric, rows, columns.delimiter)
    )
    if dated:
        times = read_dates(cells["time"], rows, time_unit, date_format)
    else:
        if time_unit:
            note = "the times are plain numbers, taken to be in the model's unit; the time unit is not used"
            warnings.warn(note, CrnpfWarning, stacklevel=3)
        times = read_numbers(cells["time"], rows, mark, "the time")
    counts = np.empty((rows.size, len(model.observed)), np.int64)
    for column, name in enumerate(model.observed):
        values = read_numbers(cells[name], rows, mark, f"the count of {name}")
        if not (valid := (values >= 0) & (values <= limits.COUNT) & (values % 1 == 0)).all():
            at = int(np.argmin(valid))
            raise InputError(
                f"row {rows[at]}: the count of {name} is {values[at]:.15g}, "
                f"not a whole number from 0 to {limits.COUNT:,}"
            )
        counts[:, column] = values
    return observed_path(model.observed, times, counts, rows)


def as_observations(data: Observations | Source, model: Model) -> Observations:
    """What a filter was given, as a path of this model's observed species."""
    if not isinstance(data, Observations):
        return read_observations(data, model)
    if data.species != model.observed:
        raise InputError(
            f"the data were read for {', '.join(data.species)}, but this model observes "
            f"{', '.join(model.observed) or 'nothing'}; read them again"
        )
    check_start(data, model)
    return data
