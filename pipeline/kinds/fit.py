"""The posterior given the user's own data: independent runs to be pooled, or one fit for each series."""

import os
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

import crnpf
from crnpf.base.arguments import finite_number, one_of, whole_number
from crnpf.inference.diagnostics import SUMMARY
from crnpf.inference.forecast import plan_futures
from crnpf.inference.infer import MOST_ESS
from crnpf.inference.likelihood import METHODS
from crnpf.inference.posterior import observed_data
from crnpf.observations.read import as_series
from crnpf.observations.schedule import Progress, plan_all
from crnpf.results.variables import GROUP

from ..trials.job import Data, Job, Layout, Result
from ..trials.steps import draws_of, text_as_numbers

INFERS = SPREADS = True
_PATHS, _MOST_ROWS = 40, 2000  # of the simulations from the posterior that are stored
_FOR_HISTOGRAMS = 8000  # simulated snapshots
_FORECAST_VALUES, _FORECAST_PATHS = 1_000_000, (100, 2000)  # that are stored of a column; the fewest and most


@dataclass
class Options:
    ess: int = 1000
    method: str = "auto"
    budget: float = 1.0
    cut_explosions: bool = True
    per_series: bool = False
    series: str | None = None
    line_list: bool = False
    snapshots: bool = False
    count: str | None = None
    time_unit: str | None = None
    date_format: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    sheet: str | None = None


def with_data(job: Job, files: Any, t_start: Any, trials_given: bool) -> Job:
    """The client reads the files, so workers need no shared file system."""
    if not files:
        raise crnpf.InputError("experiment=fit needs data_file=FILE, or data_file=[FILE,FILE]")
    names = (
        "series",
        "line_list",
        "snapshots",
        "count",
        "time_unit",
        "date_format",
        "decimal",
        "encoding",
        "sheet",
    )
    paths = [os.path.expanduser(str(file)) for file in (files if isinstance(files, list) else [files])]  # noqa: PTH111
    found = crnpf.read_observations(
        paths, job.model, t_start=t_start, **{name: getattr(job.options, name) for name in names}
    )
    data = Data(tuple(as_series(found, job.model, None)), job.options.per_series)
    count = len(data.by_label)
    if job.options.per_series and trials_given and job.trials != count:
        raise crnpf.InputError(
            f"with experiment.per_series=true, each of the {count:,} series is one trial; leave out trials"
        )
    return replace(job, data=data, trials=count if job.options.per_series else job.trials)


def _shown(job: Job) -> xr.Dataset:
    """The rows of the data that are stored."""
    assert job.data
    seen = observed_data(*plan_all(job.model, job.data.series, None, job.t_end))
    rows = np.unique(np.linspace(0, seen.sizes["row"] - 1, min(seen.sizes["row"], _MOST_ROWS)).astype(int))
    return seen.isel(row=rows).assign_coords(row=rows)


def _facts(seen: xr.Dataset) -> dict[str, np.ndarray]:
    """What else is known of each row, as numbers. A label is its position among the sorted ones."""
    found = {
        str(name): each.values for name, each in seen.coords.items() if name not in ("row", "time", "series")
    }
    if GROUP in found:
        found[GROUP] = np.unique(found[GROUP], return_inverse=True)[1]
    return found


def _paths(seen: xr.Dataset) -> int:
    return max(_PATHS, _FOR_HISTOGRAMS // seen.sizes["row"]) if GROUP in seen.coords else _PATHS


def layout(job: Job) -> Layout:
    if not job.model.priors:
        raise crnpf.InputError("the model has no unknown parameters; add one with model.priors.NAME=DIST")
    whole_number("experiment.ess", job.options.ess, MOST_ESS)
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
        "data_digest": (("digit",), "of the data that were fitted, likewise"),
    }
    coords: dict[str, Any] = {"target": list(job.model.priors)}
    if not job.options.per_series and (seen := _shown(job)).sizes["row"]:
        variables |= {
            "row_time": (("row",), "time of each row of the data; of many rows, an even choice"),
            "seen": (("column", "row"), "the data"),
            "predicted": (("column", "path", "row"), "data simulated from the posterior"),
        }
        coords |= {
            "row": seen["row"].values,
            "column": [*job.model.observed, *job.model.readings],
            "path": np.arange(_paths(seen)),
        }
        if facts := _facts(seen):
            variables["row_facts"] = (
                ("fact", "row"),
                "inputs, ends of ranges, and what a snapshot stands for",
            )
            coords["fact"] = list(facts)
        if GROUP in facts:
            coords["group"] = np.unique(seen[GROUP]).tolist()
    if rows := _forecast_rows(job):
        variables |= {
            "forecast": (("column", "forecast_path", "forecast_row"), "readings past the data"),
            "forecast_time": (("forecast_row",), "time of each row of the forecast"),
            "forecast_series": (("forecast_row",), "its position in `label`"),
        }
        variables |= {"row_series": (("row",), "its position in `label`")} if "row" in coords else {}
        coords |= {
            "column": list(job.model.readings),
            "label": _labels(job),
            "forecast_path": np.arange(_forecast_paths(rows)),
            "forecast_row": np.arange(rows),
        }
    return Layout(variables, coords)


def _may_forecast(job: Job) -> bool:
    return job.t_end is not None and not job.model.observed


def _labels(job: Job) -> list[str]:
    assert job.data
    return [each.label for each in job.data.series]


def _forecast_rows(job: Job) -> int:
    """The most that one trial has."""
    assert job.data
    if not _may_forecast(job):
        return 0
    futures = plan_futures(*plan_all(job.model, job.data.series, None, job.t_end), job.t_end, job.interval)
    rows = [each.schedule.read.size for each in futures]
    return max(rows, default=0) if job.options.per_series else sum(rows)


def _forecast_paths(rows: int) -> int:
    return int(np.clip(_FORECAST_VALUES // rows, *_FORECAST_PATHS))


def _positions(job: Job, rows: xr.Dataset, only: str) -> list[int]:
    """Of each row's series. With one series, rows have no label but that."""
    position = {label: index for index, label in enumerate(_labels(job))}
    return [
        position[each]
        for each in (rows["series"].values if "series" in rows.coords else [only] * rows.sizes["row"])
    ]


def _forecast(job: Job, predictions: xr.Dataset, rows: int, only: str) -> dict[str, Any]:
    """Padded to so many `rows`."""
    paths = predictions.to_dataarray().values
    paths = paths.reshape(len(paths), -1, predictions.sizes["row"])
    found = {
        "forecast": paths[:, np.linspace(0, paths.shape[1] - 1, _forecast_paths(rows)).astype(int)],
        "forecast_time": predictions["time"].values,
        "forecast_series": np.array(_positions(job, predictions, only), float),
    }
    missing = (0, rows - predictions.sizes["row"])
    return {
        name: np.pad(each, [(0, 0)] * (each.ndim - 1) + [missing], constant_values=np.nan)
        for name, each in found.items()
    }


def trial(job: Job, seed: int, executor: Executor | None = None, progress: Progress | None = None) -> Result:
    assert job.data
    options = job.options
    series = (
        list(job.data.by_label.values())[job.trial_index(seed)] if options.per_series else job.data.series
    )
    posterior = crnpf.infer(
        job.model,
        series,
        t_end=job.t_end,
        every=job.interval if _may_forecast(job) else None,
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
    forecast_rows = _forecast_rows(job)
    if "predictions" in posterior.children:
        result |= _forecast(job, posterior["predictions"].to_dataset(), forecast_rows, series[0].label)
    if not options.per_series and (seen := _shown(job)).sizes["row"]:
        rows = seen["row"].values
        if forecast_rows:
            result["row_series"] = _positions(job, seen, series[0].label)
        if facts := _facts(seen):
            result["row_facts"] = list(facts.values())
        result |= {"row_time": seen["time"].values, "seen": [each.values for each in seen.data_vars.values()]}
        if "posterior_predictive" in posterior.children:
            paths = np.array(
                [
                    each.values[..., rows].reshape(-1, rows.size)
                    for each in posterior["posterior_predictive"].data_vars.values()
                ]
            )
            result["predicted"] = paths[:, np.linspace(0, paths.shape[1] - 1, _paths(seen)).astype(int)]
    return result
