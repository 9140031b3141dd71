"""Every variable of a simulation or a filter's result: its dimensions and its meaning.

`dataset` labels plain arrays by this table, so each variable is described once. The names are public, and
stand in stores. The end of the module names the variables and coordinates of a posterior's rows of data.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from xarray.indexes import PandasIndex

INTERVAL = (0.16, 0.84)  # the quantiles that bound the 68% interval

_PRESENT = ("law_time", "species")
_PAST = ("law_time", "past_time", "species")

VARIABLES: dict[str, tuple[tuple[str, ...], str]] = {
    "count": (("time", "species"), "copy number"),
    "reaction": (("time",), "index of the reaction that fired; -2: an event or a reset; -3: a step; else -1"),
    "reading": (("time", "column"), "a reading drawn from its distribution; NaN where none was taken"),
    "derived": (("time", "quantity"), "value of a derived quantity"),
    "parameter_value": (("parameter",), "value drawn from the prior"),
    "input_value": (("input",), "stated value of an input"),
    "mean": (("time", "species"), "mean count, given the data up to this time or, if smoothed, all of them"),
    "sd": (("time", "species"), "standard deviation of the count"),
    "lower": (("time", "species"), "16% quantile of the count"),
    "upper": (("time", "species"), "84% quantile of the count"),
    "parameter_mean": (("time", "parameter"), "posterior mean"),
    "parameter_sd": (("time", "parameter"), "posterior standard deviation"),
    "parameter_lower": (("time", "parameter"), "16% posterior quantile"),
    "parameter_upper": (("time", "parameter"), "84% posterior quantile"),
    "derived_mean": (("time", "quantity"), "mean of a derived quantity"),
    "derived_sd": (("time", "quantity"), "standard deviation of a derived quantity"),
    "derived_lower": (("time", "quantity"), "16% quantile of a derived quantity"),
    "derived_upper": (("time", "quantity"), "84% quantile of a derived quantity"),
    "log_likelihood": ((), "log density of all the data, averaged over the priors"),
    "series_log_likelihood": ((), "log density of this series, given those before it"),
    "data_value": (("data_time", "column"), "the observed counts and the readings that were filtered"),
    "data_low": (("data_time", "column"), "data_value, with the lower end of a range"),
    "data_high": (("data_time", "column"), "data_value, with the upper end of a range"),
    "individuals": (
        (),
        "number of individuals that this snapshot stands for; its log-likelihood counts them all",
    ),
    "smoothing_ess": ((), "effective number of independent paths behind the smoothed statistics"),
    "posterior_draws": ((), "number of draws from the posterior over which the results are averaged"),
    "running_log_likelihood": (("time",), "log density of the data up to this time"),
    "jumps": ((), "number of observed jumps"),
    "pmf": ((*_PRESENT, "count"), "probability of each count, given the observations up to law_time"),
    "past_pmf": ((*_PAST, "count"), "distribution at past_time, given the observations up to law_time"),
    "past_mean": (_PAST, "mean of past_pmf"),
    "past_sd": (_PAST, "standard deviation of past_pmf"),
    "parameter_sample": (("law_time", "sample", "parameter"), "particles' values, or quadrature nodes"),
    "sample_weight": (("law_time", "sample"), "posterior weight of each sample"),
    "ess": (("time",), "effective sample size, before any resampling at this time"),
    "lowest_ess": ((), "lowest effective sample size over the whole run"),
    "resamplings": ((), "number of resamplings"),
    "jumps_resampled": ((), "number of jumps that were followed by a resampling"),
    "moves": ((), "events, or steps, that one particle was taken through on average"),
    "distinct_parameters": (("law_time",), "effective number of distinct parameter values left"),
    "distinct_ancestors": (("law_time", "past_time"), "effective number of ancestors left at past_time"),
    "parameter_density": (("law_time", "sample", "parameter"), "marginal posterior density at each node"),
    "lost_mass": ((), "share of the mass that was dropped from the set of states, summed over the stops"),
    "states": ((), "largest number of hidden states held at once, for one parameter value"),
}

# The dimensions whose coordinates are text.
_LABELS = ("species", "parameter", "column", "quantity", "series", "input")


# Coordinates along the rows of a posterior's data: how many a snapshot stands for, or 0, and their label.
INDIVIDUALS, GROUP = "snapshot.individuals", "snapshot.group"


def column_variable(column: str) -> str:
    """Return the name of a column's variable, which is also that of a folder in a saved posterior."""
    name = column.replace("/", "_").replace("\\", "_")
    return f"_{name}" if name in ("chain", "draw", "row", "series") or name.startswith(".") else name


def draws_variable(name: str) -> str:
    """Return the name of a derived parameter's variable, which must not be that of a dimension."""
    return f"_{name}" if name in ("chain", "draw") else name


def input_coordinate(name: str) -> str:
    return f"input.{name}"


def range_coordinates(variable: str) -> tuple[str, str, str]:
    """Return the names of the coordinates for a column's ranges: both ends, and whether those are open."""
    name = "_".join(variable.split())  # Zarr lists a variable's coordinates with spaces between them
    return f"{name}.low", f"{name}.high", f"{name}.strict"


def dataset(variables: Mapping[str, Any], coords: Mapping[str, Any], attrs: Any = None) -> xr.Dataset:
    """Label arrays as declared above. A `(dims, array)` pair overrides the dimensions."""
    labelled = {}
    for name, value in variables.items():
        dims, meaning = VARIABLES[name]
        dims, value = value if isinstance(value, tuple) else (dims, value)
        labelled[name] = xr.Variable(dims, np.asarray(value), {"description": meaning}, fastpath=True)
    # Naming the indexes spares xarray its inference, which takes longer than a small filter does.
    # Labels are objects, because Zarr has no settled type for fixed-width text.
    indexes: dict[Any, Any] = {}
    axes: dict[Any, Any] = {}
    for name, axis in coords.items():
        indexes[name] = PandasIndex(pd.Index(axis, object if name in _LABELS else None, name=name), name)
        axes |= indexes[name].create_variables()
    return xr.Dataset(labelled, xr.Coordinates(axes, indexes), attrs)
