"""Sample the posterior given the user's own data, with `crnpf.infer` (experiment=fit).

By default each trial is an independent run on all the data, and the report pools the runs as chains. With
`experiment.per_series`, each trial fits one series.

A store holds only rectangular arrays of floats, so a trial flattens the result of `crnpf.infer`: it stores
the draws, their summary and the evidence, and a subsample of the data, of the posterior predictive
simulations and of any forecast. Text is stored as bytes, and labels as indices. `views.fit.as_posterior`
reverses this.
"""

import os
import warnings
from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

import crnpf
from crnpf.analysis.forecast import check_forecast, plan_futures
from crnpf.api.infer import MAX_ESS
from crnpf.base.arguments import finite_number, one_of, whole_number
from crnpf.base.progress import Progress
from crnpf.engines.advice import PATHS_OF_A_FIT, speed_advice
from crnpf.engines.choose import METHODS
from crnpf.inference.diagnostics import SUMMARY
from crnpf.observations.read import as_series
from crnpf.observations.rows import readings_digest
from crnpf.problem.problem import Problem, pose_problem
from crnpf.results.posterior import observed_data
from crnpf.results.variables import GROUP

from ..trials.job import Data, Job, Layout, Result
from ..trials.steps import draws_of, text_as_numbers

SUPPORTS_INFER = True
ACCEPTS_EXECUTOR = True

# These keep a store small, while leaving enough for the report's figures and tables.
_MAX_STORED_ROWS = 2000  # rows of the data
_PREDICTIVE_PATHS = 40  # data sets simulated from the posterior
_PREDICTIVE_SNAPSHOTS = 8000  # simulated individuals in all, which a smooth histogram needs
_FORECAST_VALUES = 1_000_000  # paths times rows, for each column of a forecast
_MIN_FORECAST_PATHS = 100  # fewer could not give a 95% interval
_MAX_FORECAST_PATHS = 2000  # more would hardly sharpen it

# The options that are passed on to `crnpf.read_observations`.
_READER_OPTIONS = (
    "series",
    "line_list",
    "snapshots",
    "count",
    "time",
    "time_unit",
    "date_format",
    "decimal",
    "encoding",
    "sheet",
)


@dataclass
class Options:
    """The keys of this kind under `experiment`.

    The first four are arguments of `crnpf.infer`. `per_series` fits each series on its own. The rest are
    arguments of `crnpf.read_observations`.
    """

    ess: int = 1000
    method: str = "auto"
    budget: float = 1.0
    cut_explosions: bool = True
    per_series: bool = False
    series: str | None = None
    line_list: bool = False
    snapshots: bool = False
    count: str | None = None
    time: str | None = None
    time_unit: str | None = None
    date_format: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    sheet: str | None = None


def with_data(job: Job, files: Any, t_start: Any, trials_given: bool) -> Job:
    """Read the data files, and return the job with their content attached.

    This runs in the client, so workers need no shared file system. `files` and `t_start` are the config's
    `data_file` and `t_start`. `trials_given` says whether the user set `trials`, which with `per_series` must
    be the number of series.
    """
    if not files:
        raise crnpf.InputError("experiment=fit needs data_file=FILE, or data_file=[FILE,FILE]")
    if not isinstance(files, list):
        files = [files]
    paths = [os.path.expanduser(str(file)) for file in files]  # noqa: PTH111
    reader_options = {name: getattr(job.options, name) for name in _READER_OPTIONS}
    found = crnpf.read_observations(paths, job.model, t_start=t_start, **reader_options)
    series = as_series(found, job.model, None)
    if job.interval and job.t_end is None:
        raise crnpf.InputError("interval spaces the rows of a forecast, which needs a t_end past the data")
    for fitted in [[each] for each in series] if job.options.per_series else [series]:
        check_forecast(job.model, fitted, job.t_end, job.interval)
    problem = pose_problem(job.model, series, None, job.t_end)
    if job.options.method != "exact":  # a trial's own warnings would come too late
        one_fit = problem.subset([0]) if job.options.per_series else problem
        for note in speed_advice(
            one_fit.without_forecast(), PATHS_OF_A_FIT, job.options.method != "particle"
        ):
            warnings.warn(note, crnpf.CrnpfWarning, stacklevel=2)
    forecast_rows = _forecast_row_count(job, problem)
    digest = readings_digest(problem.model, problem.schedules)
    data = Data(tuple(series), tuple(paths), job.options.per_series, digest, forecast_rows)
    count = len(data.by_label)
    if job.options.per_series and trials_given and job.trials != count:
        raise crnpf.InputError(
            f"with experiment.per_series=true, each of the {count:,} series is one trial; leave out trials"
        )
    return replace(job, data=data, trials=count if job.options.per_series else job.trials)


def _stored_rows(job: Job) -> xr.Dataset:
    """Return the data along `row`, thinned evenly if need be. The coordinate `row` is the original index."""
    assert job.data
    observed = observed_data(pose_problem(job.model, job.data.series, None, job.t_end))
    count = observed.sizes["row"]
    rows = np.unique(np.linspace(0, count - 1, min(count, _MAX_STORED_ROWS)).astype(int))
    return observed.isel(row=rows).assign_coords(row=rows)


def _row_coordinates(observed: xr.Dataset) -> dict[str, np.ndarray]:
    """Return the further coordinates of the rows, such as covariates and censoring limits, as numbers.

    The label of a snapshot's group is replaced by its index among the sorted labels.
    """
    found = {
        str(name): each.values
        for name, each in observed.coords.items()
        if name not in ("row", "time", "series")
    }
    if GROUP in found:
        found[GROUP] = np.unique(found[GROUP], return_inverse=True)[1]
    return found


def _predictive_path_count(observed: xr.Dataset) -> int:
    """Return how many posterior predictive data sets to store. Histograms of snapshots may need more."""
    if GROUP in observed.coords:
        return max(_PREDICTIVE_PATHS, _PREDICTIVE_SNAPSHOTS // observed.sizes["row"])
    return _PREDICTIVE_PATHS


def layout(job: Job) -> Layout:
    """Check the options, and declare the posterior's variables, with those of the data and any forecast."""
    if not job.model.priors:
        raise crnpf.InputError("the model has no unknown parameters; add one with model.priors.NAME=DIST")
    whole_number("experiment.ess", job.options.ess, MAX_ESS)
    one_of("experiment.method", job.options.method, METHODS)
    if not finite_number("experiment.budget", job.options.budget) > 0:
        raise crnpf.InputError("experiment.budget must be positive")
    variables: dict[str, tuple[tuple[str, ...], str]] = {
        name: (("target",), meaning) for name, meaning in SUMMARY.items()
    }
    variables |= {
        "draws": (("target", "draw"), "equally weighted draws"),
        "log_evidence": ((), "log density of the data, averaged over the priors"),
        "log_evidence_error": ((), "its standard error"),
        "warnings": (("letter",), "the run's warnings, one on each line, as UTF-8 bytes"),
        "data_digest": (("digit",), "digest of the data that were fitted, as UTF-8 bytes"),
    }
    coords: dict[str, Any] = {"target": list(job.model.priors)}
    declared = Layout(variables, coords)
    if not job.options.per_series:
        declared = _with_data_variables(declared, job)
    return _with_forecast_variables(declared, job)


def _with_data_variables(layout: Layout, job: Job) -> Layout:
    """Add the variables for the stored rows of the data and their posterior predictive simulations."""
    observed = _stored_rows(job)
    if not observed.sizes["row"]:
        return layout
    variables = {
        **layout.variables,
        "row_time": (("row",), "time of each row of the data; of many rows, an evenly spaced subset"),
        "seen": (("column", "row"), "the data"),
        "predicted": (("column", "path", "row"), "data simulated from the posterior"),
    }
    coords = {
        **layout.coords,
        "row": observed["row"].values,
        "column": [*job.model.observed, *job.model.readings],
        "path": np.arange(_predictive_path_count(observed)),
    }
    row_coordinates = _row_coordinates(observed)
    if row_coordinates:
        variables["row_facts"] = (("fact", "row"), "inputs, ends of ranges, and what a snapshot stands for")
        coords["fact"] = list(row_coordinates)
    if GROUP in row_coordinates:
        coords["group"] = np.unique(observed[GROUP]).tolist()
    return Layout(variables, coords)


def _with_forecast_variables(layout: Layout, job: Job) -> Layout:
    """Add the variables of the forecast, if t_end lies beyond the data."""
    assert job.data
    rows = job.data.forecast_rows
    if not rows:
        return layout
    variables = {
        **layout.variables,
        "forecast": (("column", "forecast_path", "forecast_row"), "readings past the data"),
        "forecast_time": (("forecast_row",), "time of each row of the forecast"),
        "forecast_series": (("forecast_row",), "index in `label` of the row's series"),
    }
    if "row" in layout.coords:
        variables["row_series"] = (("row",), "index in `label` of the row's series")
    coords = {
        **layout.coords,
        "column": list(job.model.readings),
        "label": _series_labels(job),
        "forecast_path": np.arange(_forecast_path_count(rows)),
        "forecast_row": np.arange(rows),
    }
    return Layout(variables, coords)


def _series_labels(job: Job) -> list[str]:
    assert job.data
    return [each.label for each in job.data.series]


def _forecast_row_count(job: Job, problem: Problem) -> int:
    """Return the largest number of rows in the forecast of any one trial, or 0 if there is no forecast."""
    series = range(len(problem.series))
    fits = [problem.subset([each]) for each in series] if job.options.per_series else [problem]
    plans = (plan_futures(each, job.t_end, job.interval) for each in fits)
    return max(sum(future.schedule.read.size for future in futures) for futures in plans)


def _forecast_path_count(rows: int) -> int:
    return int(np.clip(_FORECAST_VALUES // rows, _MIN_FORECAST_PATHS, _MAX_FORECAST_PATHS))


def _series_indices(job: Job, rows: xr.Dataset, default: int) -> list[int]:
    """Return the index of each row's series among the job's series.

    The result of fitting a single series has no `series` coordinate, so its rows get the `default`.
    """
    if "series" not in rows.coords:
        return [default] * rows.sizes["row"]
    index_of = {label: index for index, label in enumerate(_series_labels(job))}
    return [index_of[label] for label in rows["series"].values]


def _evenly_chosen(paths: np.ndarray, count: int) -> np.ndarray:
    """Choose `count` evenly spaced paths from an array of shape (column, path, row)."""
    return paths[:, np.linspace(0, paths.shape[1] - 1, count).astype(int)]


def _stored_forecast(job: Job, predictions: xr.Dataset, rows: int, series: int) -> dict[str, Any]:
    """Return the store's variables for the group `predictions`, padded with NaN to `rows` rows."""
    paths = predictions.to_dataarray().values
    paths = paths.reshape(len(paths), -1, predictions.sizes["row"])
    found = {
        "forecast": _evenly_chosen(paths, _forecast_path_count(rows)),
        "forecast_time": predictions["time"].values,
        "forecast_series": np.array(_series_indices(job, predictions, series), float),
    }
    padding = (0, rows - predictions.sizes["row"])
    return {
        name: np.pad(each, [(0, 0)] * (each.ndim - 1) + [padding], constant_values=np.nan)
        for name, each in found.items()
    }


def _stored_data(job: Job, posterior: xr.DataTree, has_forecast: bool) -> dict[str, Any]:
    """Return the store's variables for the data, and for their posterior predictive simulations."""
    observed = _stored_rows(job)
    if not observed.sizes["row"]:
        return {}
    found: dict[str, Any] = {
        "row_time": observed["time"].values,
        "seen": [each.values for each in observed.data_vars.values()],
    }
    if has_forecast:
        found["row_series"] = _series_indices(job, observed, 0)
    row_coordinates = _row_coordinates(observed)
    if row_coordinates:
        found["row_facts"] = list(row_coordinates.values())
    if "posterior_predictive" in posterior.children:
        rows = observed["row"].values
        columns = posterior["posterior_predictive"].data_vars.values()
        paths = np.array([each.values[..., rows].reshape(-1, rows.size) for each in columns])
        found["predicted"] = _evenly_chosen(paths, _predictive_path_count(observed))
    return found


def trial(job: Job, seed: int, executor: Executor | None = None, progress: Progress | None = None) -> Result:
    """Run `crnpf.infer` once, on all the series or, with `per_series`, on the one with the trial's index.

    `executor` and `progress` are given when the trial runs in the client as a distributed fit.
    """
    assert job.data
    options = job.options
    series: Sequence[crnpf.Observations] = job.data.series
    index = 0
    if options.per_series:
        index, series = next(each for each in job.data.by_trial.items() if job.trial_seed(each[0]) == seed)
    posterior = crnpf.infer(
        job.model,
        series,
        t_end=job.t_end,
        every=job.interval,
        ess=options.ess,
        method=options.method,
        budget=options.budget,
        cut_explosions=options.cut_explosions,
        seed=seed,
        threads=1,
        executor=executor,
        progress=progress,
    )
    result: dict[str, Any] = {name: posterior["summary"][name].values for name in SUMMARY}
    result |= {name: posterior.attrs[name] for name in ("log_evidence", "log_evidence_error")}
    result["draws"] = [draws_of(posterior, name) for name in job.model.priors]
    result["warnings"] = text_as_numbers("\n".join(posterior.attrs["warnings"]))
    result["data_digest"] = text_as_numbers(posterior.attrs["data_digest"])
    forecast_rows = job.data.forecast_rows
    if "predictions" in posterior.children:
        result |= _stored_forecast(job, posterior["predictions"].to_dataset(), forecast_rows, index)
    if not options.per_series:
        result |= _stored_data(job, posterior, forecast_rows > 0)
    return result
