"""The verb `read_observations`."""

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
from ..model.model import Model
from . import sources
from .columns import interpret
from .header import Wanted
from .series import (
    Observations,
    check_events,
    check_readings,
    check_start,
    match_jumps,
    readings_line,
    snapshot_note,
)
from .table import from_source
from .times import Settled

Source: TypeAlias = str | os.PathLike[str] | pd.DataFrame | xr.Dataset | xr.DataArray
Data: TypeAlias = Observations | Source | Sequence[Observations | Source]


def read_observations(
    source: Source | Sequence[Source],
    model: Model,
    *,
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
    """Read the model's observed species, readings and inputs from CSV, TSV or xlsx files, or from tables.

    Returns `Observations`, or a list of them if there are several series. With `snapshots`, each row is
    another individual, and with `count` it stands for as many as that column says; equal rows become one
    series. The other keyword arguments settle what a file leaves open; an error asks for the one it needs.
    """
    check_events(model)
    wanted = _wanted(model, series, line_list, snapshots or count is not None, count)
    settled = Settled(time_unit, date_format, decimal, t_start)
    listed = list(source) if isinstance(source, list | tuple) else [source]
    found: list[Observations] = []
    for each, name in zip(listed, _source_names(listed), strict=True):
        try:
            if not (model.observed or model.readings):
                raise _nothing_to_read(each, model, encoding, sheet)
            parts = interpret(_columns(each, wanted, encoding, sheet), model, wanted, settled)
            _check(parts, model)
        except InputError as error:
            named = isinstance(each, str | os.PathLike) and str(each) not in str(error)
            raise InputError(f"{each}: {error}" if named else str(error)) from None
        if len(listed) > 1:
            parts = [from_source(part, name) for part in parts]
        found += parts
    if any(part.regular for part in found):
        warnings.warn(snapshot_note(model.observed), CrnpfWarning, stacklevel=2)
    return found[0] if len(found) == 1 else found


def _wanted(model: Model, series: str | None, line_list: bool, snapshots: bool, count: str | None) -> Wanted:
    if snapshots and (model.observed or line_list):
        raise InputError(
            "snapshots are seen once, so they cannot be a line list or have species that are observed at "
            f"every jump; replace `observed` with {readings_line(model.observed or model.species[:1])}"
        )
    names = () if line_list else tuple(dict.fromkeys([*model.observed, *model.readings, *model.inputs]))
    needs_time = not (snapshots and model.stationary)
    return Wanted(names, model.species, series, line_list, False, snapshots, count, needs_time, model.inputs)


def _source_names(listed: Sequence[Any]) -> list[str]:
    """The shortest labels that tell the sources apart."""
    if not listed:
        raise InputError("there are no data")
    if all(isinstance(each, str | os.PathLike) for each in listed):
        if len({os.path.realpath(each) for each in listed}) < len(listed):
            raise InputError("the same file is given twice, which would count its data twice")
        stems = [Path(each).stem for each in listed]
        return stems if len(set(stems)) == len(stems) else list(map(str, listed))
    return [str(number) for number in range(1, len(listed) + 1)]


def _columns(source: Any, wanted: Wanted, encoding: str | None, sheet: str | None) -> sources.Columns:
    if isinstance(source, str | os.PathLike):
        return sources.from_file(Path(source), wanted, encoding, sheet)
    if isinstance(source, xr.Dataset | xr.DataArray):
        return sources.from_dataset(source, wanted)
    if isinstance(source, pd.DataFrame):
        return sources.from_frame(source, wanted)
    raise InputError(f"observations must be a file, a DataFrame or a Dataset, not {type(source).__name__}")


def _nothing_to_read(source: Any, model: Model, encoding: str | None, sheet: str | None) -> InputError:
    names = model.species[:1]
    with suppress(InputError):
        cells = _columns(source, Wanted(model.species, model.species, optional=True), encoding, sheet).cells
        names = tuple(name for name in model.species if name in cells) or names
    return InputError(
        f"the model has no observed species and no readings. For snapshots, add {readings_line(names)} to "
        "it, "
        f"or give --reading {names[0]}={names[0]}; if every jump has a row, list the species under "
        "`observed`, or give --observed NAME"
    )


def _check(series: Sequence[Observations], model: Model) -> None:
    readings = [each.readings for each in series]
    parts = ([getattr(each, name) for each in readings] for name in ("rows", "values", "ranges"))
    check_readings(model, *map(np.concatenate, parts))
    for each in series if model.observed else ():
        check_start(each, model)
        match_jumps(each, model.jumps)


def as_series(data: Data, model: Model, t_start: float | None) -> list[Observations]:
    """What a verb was given, as series of this model, each with its start."""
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
        _check(listed, model)
        if len({each.label for each in listed}) < len(listed):
            listed = [replace(each, label=str(number)) for number, each in enumerate(listed, 1)]
    else:
        found = read_observations(listed, model)
        listed = found if isinstance(found, list) else [found]
    if t_start is None and not any(np.isnan(each.start) for each in listed):
        return listed
    started = []
    for each in listed:
        with within(about(each, listed)):
            started.append(each.starting_at(t_start))
    return started


def facing(model: Model, series: Sequence[Observations]) -> Model:
    """The model as the engines take it: it knows which columns hold ranges and which inputs turn negative.

    Its inputs have no stated values, so nothing can use those in place of the data's.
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


def about(series: Observations, among: Sequence[Observations]) -> str:
    """How a message names a series, if it needs to."""
    return f"series {quoted(series.label)}" if len(among) > 1 else ""
