"""What the kinds that fit the user's own data share: `fit` and `maximize`.

They have the same keys for reading the files, and can fit each series as a trial of its own. Their stores
hold the warnings as bytes, and a subsample of the data's rows with simulations from the fit.
`views/user_data.py` reads those back.
"""

import os
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

import crnpf
from crnpf.base.arguments import finite_number, one_of
from crnpf.engines.advice import PATHS_OF_A_FIT, speed_advice
from crnpf.engines.choose import METHODS
from crnpf.observations.read import as_series
from crnpf.observations.rows import readings_digest
from crnpf.problem.problem import pose_problem
from crnpf.results.posterior import observed_data
from crnpf.results.series import SERIES_SUMMARY
from crnpf.results.variables import GROUP

from .job import Data, Job, Layout
from .steps import text_as_numbers

# These keep a store small, while leaving enough for the report's figures and tables.
_MAX_STORED_ROWS = 2000  # rows of the data
_PREDICTIVE_PATHS = 40  # simulated data sets
_PREDICTIVE_SNAPSHOTS = 8000  # simulated individuals in all, which a smooth histogram needs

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
    """The keys under `experiment` that both kinds have.

    The first three are arguments of `crnpf.infer` and `crnpf.maximize`. `per_series` fits each series on its
    own. The rest are arguments of `crnpf.read_observations`.
    """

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


def attach(job: Job, files: Any, t_start: Any, trials_given: bool) -> Job:
    """Read the data files, and return the job with their content attached.

    This runs in the client, so workers need no shared file system. `files` and `t_start` are the config's
    `data_file` and `t_start`. `trials_given` says whether the user set `trials`, which with `per_series` must
    be the number of series.
    """
    if not files:
        raise crnpf.InputError(f"experiment={job.kind} needs data_file=FILE, or data_file=[FILE,FILE]")
    if not isinstance(files, list):
        files = [files]
    paths = [os.path.expanduser(str(file)) for file in files]  # noqa: PTH111
    reader_options = {name: getattr(job.options, name) for name in _READER_OPTIONS}
    found = crnpf.read_observations(paths, job.model, t_start=t_start, **reader_options)
    series = as_series(found, job.model, None)
    problem = pose_problem(job.model, series, None, job.t_end)
    if job.options.method != "exact":  # a trial's own warnings would come too late
        one_fit = problem.subset([0]) if job.options.per_series else problem
        for note in speed_advice(
            one_fit.without_forecast(), PATHS_OF_A_FIT, job.options.method != "particle"
        ):
            warnings.warn(note, crnpf.CrnpfWarning, stacklevel=2)
    digest = readings_digest(problem.model, problem.schedules)
    data = Data(tuple(series), tuple(paths), job.options.per_series, digest)
    count = len(data.by_label)
    if job.options.per_series and trials_given and job.trials != count:
        raise crnpf.InputError(
            f"with experiment.per_series=true, each of the {count:,} series is one trial; leave out trials"
        )
    return replace(job, data=data, trials=count if job.options.per_series else job.trials)


def check_options(job: Job) -> None:
    if not job.model.priors:
        raise crnpf.InputError("the model has no unknown parameters; add one with model.priors.NAME=DIST")
    one_of("experiment.method", job.options.method, METHODS)
    if not finite_number("experiment.budget", job.options.budget) > 0:
        raise crnpf.InputError("experiment.budget must be positive")


def series_of_trial(job: Job, seed: int) -> tuple[int, Sequence[crnpf.Observations]]:
    """Return the index and the series of the trial with this `seed`; for a joint fit, 0 and all of them."""
    assert job.data
    if not job.options.per_series:
        return 0, job.data.series
    return next(each for each in job.data.by_trial.items() if job.trial_seed(each[0]) == seed)


def with_variables(layout: Layout, job: Job) -> Layout:
    """Add the variables that `stored` returns."""
    texts = {
        "warnings": (("letter",), "the run's warnings, one on each line, as UTF-8 bytes"),
        "data_digest": (("digit",), "digest of the data that were fitted, as UTF-8 bytes"),
    }
    layout = Layout({**layout.variables, **texts}, layout.coords)
    return layout if job.options.per_series else _with_data_variables(_with_effects(layout, job), job)


def _with_effects(layout: Layout, job: Job) -> Layout:
    """Add the variables for each series' own values of any random effects."""
    assert job.data
    if not job.model.effects:
        return layout
    variables = {f"series_{key}": (("effect", "label"), meaning) for key, meaning in SERIES_SUMMARY.items()}
    coords = {"effect": list(job.model.effects), "label": [each.label for each in job.data.series]}
    return Layout({**layout.variables, **variables}, {**layout.coords, **coords})


def stored(job: Job, fit: xr.DataTree, simulations: str) -> dict[str, Any]:
    """Return a fit's warnings and, unless it is of one series among many, the data and its `simulations`."""
    found: dict[str, Any] = {
        "warnings": text_as_numbers("\n".join(fit.attrs["warnings"])),
        "data_digest": text_as_numbers(fit.attrs["data_digest"]),
    }
    if "series_summary" in fit.children and not job.options.per_series:
        found |= {f"series_{key}": fit["series_summary"][key].values for key in SERIES_SUMMARY}
    if job.options.per_series or not (observed := stored_rows(job)).sizes["row"]:
        return found
    found["row_time"] = observed["time"].values
    found["seen"] = [each.values for each in observed.data_vars.values()]
    if row_coordinates := _row_coordinates(observed):
        found["row_facts"] = list(row_coordinates.values())
    if simulations in fit.children:
        rows = observed["row"].values
        columns = fit[simulations].data_vars.values()
        paths = np.array([each.values[..., rows].reshape(-1, rows.size) for each in columns])
        found["predicted"] = evenly_chosen(paths, _predictive_path_count(observed))
    return found


def stored_rows(job: Job) -> xr.Dataset:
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
    """Return how many simulated data sets to store. Histograms of snapshots may need more."""
    if GROUP in observed.coords:
        return max(_PREDICTIVE_PATHS, _PREDICTIVE_SNAPSHOTS // observed.sizes["row"])
    return _PREDICTIVE_PATHS


def _with_data_variables(layout: Layout, job: Job) -> Layout:
    """Add the variables for the stored rows of the data and their simulations."""
    observed = stored_rows(job)
    if not observed.sizes["row"]:
        return layout
    variables = {
        **layout.variables,
        "row_time": (("row",), "time of each row of the data; of many rows, an evenly spaced subset"),
        "seen": (("column", "row"), "the data"),
        "predicted": (("column", "path", "row"), "data simulated from the fit"),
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


def evenly_chosen(paths: np.ndarray, count: int) -> np.ndarray:
    """Choose `count` evenly spaced paths from an array of shape (column, path, row)."""
    return paths[:, np.linspace(0, paths.shape[1] - 1, count).astype(int)]
