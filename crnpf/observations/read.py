"""Define `crnpf.read_observations`, which reads data for a model from files and tables.

Each source is split into raw columns by `sources`, converted to series by `columns`, and checked against the
model. The filters, `crnpf.infer` and `crnpf.likelihood` accept either the result or the sources themselves,
and convert both with `as_series`. docs/observations.md describes the files.
"""

import datetime
import itertools
import os
import warnings
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr

from ..base.errors import CrnpfWarning, InputError, quoted, within
from ..model.conflicts import check_events, readings_line
from ..model.model import Model
from ..model.subscripts import split_name
from . import sources
from .columns import interpret
from .header import Wanted
from .series import (
    Observations,
    check_readings,
    check_start,
    match_jumps,
    regular_rows_warning,
)
from .table import with_source_label
from .times.source import FormatOptions

Source: TypeAlias = str | os.PathLike[str] | pd.DataFrame | xr.Dataset | xr.DataArray
Data: TypeAlias = Observations | Source | Sequence[Observations | Source]


def read_observations(
    source: Source | Sequence[Source],
    model: Model,
    *,
    time: str | None = None,
    time_unit: str | None = None,
    date_format: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    t_start: float | str | datetime.date | None = None,
    series: str | None = None,
    line_list: bool = False,
    snapshots: bool = False,
    count: str | None = None,
) -> Any:
    """Read a model's observed species, readings and inputs from files or tables.

    A table needs a column of times, and a column with the name of each of those. Other columns are ignored. A
    continuously observed species needs a first row at the start, and a row for every jump. A reading, which
    is a noisy observation at a discrete time, may be a number, an empty cell, or a range (a censored
    observation) such as `5..9` or `<2`. An input is a covariate, whose value holds from its row on.

    With indices, a table has a column such as `cases[65+]` for each label. Or it is in long form, with one
    column `cases` and a column of labels that is named after the index.

    Parameters
    ----------
    source : path, pandas.DataFrame, xarray.Dataset or DataArray, or a list of those
        A CSV, TSV or xlsx file, a table, or a result of `simulate`. Each source, and each simulated path,
        gives independent series that share the model's parameters.
    model : Model
        The model, which says which columns to read.
    time : str, optional
        The column of times. By default it is found by its name, such as `time`, `date` or `week`. Columns
        such as the year are joined to it where it needs them.
    time_unit : {"second", "minute", "hour", "day", "week", "month", "year"}, optional
        The model's unit of time. It is needed if the times are dates, weeks, months, durations or clock
        times.
    date_format : str, optional
        A `strptime` format such as "%d/%m/%Y". It is needed if the day and the month could be swapped.
        For calendar weeks, "isoweek" or "mmwrweek" says which years have a week 53.
    decimal : {".", ","}, optional
        The decimal mark. By default it is inferred from the numbers.
    encoding : str, optional
        The encoding of a text file that is not in UTF-8, UTF-16 or Windows-1252.
    sheet : str, optional
        The sheet of a workbook. It is needed if several sheets have the columns.
    t_start : float, str or datetime.date, optional
        The time at which the model's initial state holds. A date, or a week such as "2022-W48", becomes time
        0; without one, each series' dates count from its first. With observed species the start is the first
        row. With readings alone it is by default the first row if that is at time 0, and otherwise it must be
        given, either here or to the function that takes the data.
    series : str, optional
        The column whose labels tell series apart. By default it is the column `series`, if there is one.
    line_list : bool, default False
        Whether each row is one case, that is, one jump of the model's only observed species. The rows need
        only a time, and may be in any order. This requires `t_start`.
    snapshots : bool, default False
        Whether the data are cross-sectional: each row is another individual, seen once. Equal rows become one
        series.
    count : str, optional
        The column with the number of individuals that each row stands for. It implies `snapshots`.

    Returns
    -------
    Observations or list of Observations
        The series, or a list if there are several.

    Raises
    ------
    InputError
        If a source cannot be read, lacks a column, has a cell that is invalid or that the model rules out, or
        is ambiguous. The message gives the row, and the option that would settle an ambiguity.

    Warns
    -----
    CrnpfWarning
        If the data seem to be meant differently, as when the rows of an observed species are evenly spaced,
        or an ignored column has the name of a parameter.

    Examples
    --------
    >>> import pandas as pd
    >>> import crnpf
    >>> model = crnpf.load_model("seir")
    >>> table = pd.DataFrame({"time": [0, 0.24, 0.26, 10], "I": [5, 4, 5, 5]})
    >>> data = crnpf.read_observations(table, model)
    >>> data.times.tolist(), data.end
    ([0.0, 0.24, 0.26], 10.0)

    Two series of noisy readings, one of which is censored:

    >>> noisy = model.replace(observed=[], readings={"cases": "poisson(I)"})
    >>> table = pd.DataFrame(
    ...     {"series": ["a", "a", "b"], "time": [1, 2, 1], "cases": ["7", "<3", "4"]}
    ... )
    >>> [each.label for each in crnpf.read_observations(table, noisy, t_start=0)]
    ['a', 'b']
    """
    check_events(model)
    wanted = _wanted(model, series, line_list, snapshots or count is not None, count)._replace(time=time)
    options = FormatOptions(time_unit, date_format, decimal, t_start)
    listed = list(source) if isinstance(source, list | tuple) else [source]
    found: list[Observations] = []
    for each, name in zip(listed, _source_names(listed), strict=True):
        try:
            if not (model.observed or model.readings):
                raise _nothing_to_read(each, model, encoding, sheet)
            parts = interpret(_read_columns(each, wanted, encoding, sheet), model, wanted, options)
            _check_against_model(parts, model)
        except InputError as error:
            named = isinstance(each, str | os.PathLike) and str(each) not in str(error)
            raise InputError(f"{each}: {error}" if named else str(error)) from None
        if len(listed) > 1:
            parts = [with_source_label(part, name) for part in parts]
        found += parts
    if any(part.regular for part in found):
        warnings.warn(regular_rows_warning(model.observed), CrnpfWarning, stacklevel=2)
    return found[0] if len(found) == 1 else found


def _wanted(model: Model, series: str | None, line_list: bool, snapshots: bool, count: str | None) -> Wanted:
    """Return the columns to look for, given the model and the layout of the data."""
    if snapshots and (model.observed or line_list):
        raise InputError(
            "snapshots are seen once, so they cannot be a line list or have species that are observed at "
            f"every jump; replace `observed` with {readings_line(model.observed or model.species[:1])}"
        )
    names = () if line_list else tuple(dict.fromkeys([*model.observed, *model.readings, *model.inputs]))
    needs_time = not (snapshots and model.stationary)
    observed_stems = (split_name(name)[0] for name in model.observed if "[" in name)
    stems = {**dict.fromkeys(observed_stems, ()), **model.column_indices}
    return Wanted(
        names,
        model.species,
        series=series,
        line_list=line_list,
        snapshots=snapshots,
        counts=count,
        needs_time=needs_time,
        inputs=model.inputs,
        stems=tuple(stems.items()),
    )


def _source_names(listed: Sequence[Any]) -> list[str]:
    """Return a label for each source: the files' stems if those differ, else their paths, or else numbers."""
    if not listed:
        raise InputError("there are no data")
    if all(isinstance(each, str | os.PathLike) for each in listed):
        if len({os.path.realpath(each) for each in listed}) < len(listed):
            raise InputError("the same file is given twice, which would count its data twice")
        stems = [Path(each).stem for each in listed]
        return stems if len(set(stems)) == len(stems) else list(map(str, listed))
    return [str(number) for number in range(1, len(listed) + 1)]


def _read_columns(source: Any, wanted: Wanted, encoding: str | None, sheet: str | None) -> sources.Columns:
    if isinstance(source, str | os.PathLike):
        return sources.from_file(Path(source), wanted, encoding, sheet)
    if isinstance(source, xr.Dataset | xr.DataArray):
        return sources.from_dataset(source, wanted)
    if isinstance(source, pd.DataFrame):
        return sources.from_frame(source, wanted)
    raise InputError(f"observations must be a file, a DataFrame or a Dataset, not {type(source).__name__}")


def _nothing_to_read(source: Any, model: Model, encoding: str | None, sheet: str | None) -> InputError:
    """Return the error for a model that observes nothing, suggesting species that the source has."""
    names = model.species[:1]
    with suppress(InputError):
        cells = _read_columns(
            source, Wanted(model.species, model.species, optional=True), encoding, sheet
        ).cells
        names = tuple(name for name in model.species if name in cells) or names
    return InputError(
        f"the model has no observed species and no readings. For snapshots, add {readings_line(names)} to "
        f"it, or give --reading {names[0]}={names[0]}; if every jump has a row, list the species under "
        "`observed`, or give --observed NAME"
    )


def _check_against_model(series: Sequence[Observations], model: Model) -> None:
    """Raise an InputError for a reading, a first row or a jump that the model makes impossible."""
    readings = [each.readings for each in series]
    parts = ([getattr(each, name) for each in readings] for name in ("rows", "values", "ranges"))
    check_readings(model, *map(np.concatenate, parts))
    for each in series if model.observed else ():
        check_start(each, model)
        match_jumps(each, model.jumps)


def as_series(data: Data, model: Model, t_start: float | None) -> list[Observations]:
    """Convert the `data` argument of a public function to a list of series, checked against `model`.

    Sources are read with the default options. Every series in the result has a distinct label and a known
    start, which is `t_start` if that is given.
    """
    listed: list[Any] = list(data) if isinstance(data, list | tuple) else [data]
    if listed and all(isinstance(each, Observations) for each in listed):
        check_events(model)
        for each in listed:
            if (each.species, each.readings.names) != (model.observed, tuple(model.readings)):
                raise InputError(
                    f"the data were read for {', '.join(each.species + each.readings.names)}, but this model "
                    f"observes {', '.join([*model.observed, *model.readings]) or 'nothing'}; read them again"
                )
            if each.inputs.names != model.inputs:
                raise InputError("the data were read for a model with other inputs; read them again")
        _check_against_model(listed, model)
        if len({each.label for each in listed}) < len(listed):
            listed = [replace(each, label=str(number)) for number, each in enumerate(listed, 1)]
    else:
        found = read_observations(listed, model, t_start=t_start)
        t_start = None  # the reader has applied it, on the scale of its times
        listed = found if isinstance(found, list) else [found]
    if t_start is None and not any(np.isnan(each.start) for each in listed):
        return listed
    started = []
    for each in listed:
        with within(series_name_for_message(each, listed)):
            started.append(each.starting_at(t_start))
    return started


def specialize_to_data(model: Model, series: Sequence[Observations]) -> Model:
    """Return the model specialized to these data, which is the form that the engines take.

    It records which columns hold ranges and which inputs are ever negative. The stated values of its inputs
    are removed, so that nothing can use those in place of the data's.
    """
    ranged = np.any([each.readings.is_range.any(axis=0) for each in series], axis=0)
    if not (model.inputs or ranged.any()):
        return model
    lowest = np.concatenate([each.inputs.values for each in series]).min(axis=0)
    return replace(
        model,
        readings={
            name: replace(reading, ranged=bool(is_ranged))
            for (name, reading), is_ranged in zip(model.readings.items(), ranged, strict=True)
        },
        parameters={name: value for name, value in model.parameters.items() if name not in model.inputs},
        negative_inputs=tuple(itertools.compress(model.inputs, lowest < 0)),
    )


def series_name_for_message(series: Observations, among: Sequence[Observations]) -> str:
    """Return the words with which a message names a series, or "" if it is the only one."""
    return f"series {quoted(series.label)}" if len(among) > 1 else ""
